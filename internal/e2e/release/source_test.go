package release_test

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"

	"pepswitch/internal/testenv"
)

func TestTheGoAPIIsKept(t *testing.T) {
	released := exportedAPI(t, releaseFile(t))
	testenv.Binary(t) // so that Go's cache of test results sees every source file
	for _, change := range apidiff.ModuleChanges(released, exportedAPI(t, testenv.Root(t))).Changes {
		if !change.Compatible && !addsFields(change) {
			t.Errorf("since %s: %s", lastRelease, change.Message)
		}
	}
}

// addsFields excuses the growth of NumFields. Programs size arrays by it and index them by Field, so it has to grow.
func addsFields(change apidiff.Change) bool {
	var before, after int
	_, err := fmt.Sscanf(change.Message, "./flowtable.NumFields: value changed from %d to %d", &before, &after)
	return err == nil && after > before
}

func exportedAPI(t *testing.T, root string) *apidiff.Module {
	var public []string
	for path := range strings.FieldsSeq(output(t, "go", "list", "-C", root, "-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, "./...")) {
		if !strings.Contains(path+"/", "/internal/") {
			public = append(public, path)
		}
	}
	config := &packages.Config{Dir: root, Mode: packages.NeedName | packages.NeedTypes, Env: append(os.Environ(), "CGO_ENABLED=0")}
	loaded, err := packages.Load(config, public...)
	if err != nil || len(loaded) == 0 || packages.PrintErrors(loaded) > 0 {
		t.Fatalf("cannot load the packages of %s: %v", root, err)
	}
	module := &apidiff.Module{Path: "pepswitch"}
	for _, p := range loaded {
		module.Packages = append(module.Packages, p.Types)
	}
	return module
}

// The source has every key, also those of output that takes minutes or a rare state to get.
func TestJSONKeysAreKept(t *testing.T) {
	wantKept(t, "internal/control Port fast_rx_packets", jsonKeys(t, releaseFile(t)), jsonKeys(t, testenv.Root(t)))
}

// jsonKeys lists the folder, the type and the key of each field with a JSON tag.
func jsonKeys(t *testing.T, root string) (keys []string) {
	testenv.Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		if path == "bin" {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, path), nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		owner := ""
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.TypeSpec:
				owner = node.Name.Name
			case *ast.FuncDecl:
				owner = node.Name.Name
			case *ast.Field:
				if key := jsonKey(node); key != "" && key != "-" {
					keys = append(keys, filepath.Dir(path)+" "+owner+" "+key)
				}
			}
		}
		return nil
	}))
	return keys
}

func jsonKey(field *ast.Field) string {
	if field.Tag == nil {
		return ""
	}
	tag, _ := strconv.Unquote(field.Tag.Value)
	key, _, _ := strings.Cut(reflect.StructTag(tag).Get("json"), ",")
	return key
}
