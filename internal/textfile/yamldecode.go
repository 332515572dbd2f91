package textfile

import (
	"encoding"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// decoder stands in for the YAML library's, which matches keys by exact case and reads the number 010 as 8.
type decoder struct {
	emptyKeys []*yaml.Node
}

// In decodeNode's errors, key names what is being read.
func (d *decoder) decodeNode(node *yaml.Node, into reflect.Value, key string) error {
	if isEmpty(node) {
		return nil
	}
	if node.Anchor != "" || node.Kind == yaml.AliasNode || node.Style&yaml.TaggedStyle != 0 {
		return faultAt(node, "%s: YAML anchors, aliases and tags are not supported; quote text that starts with &, * or !", key)
	}
	if into.Kind() == reflect.Pointer {
		into.Set(reflect.New(into.Type().Elem()))
		return d.decodeNode(node, into.Elem(), key)
	}
	if into.Kind() == reflect.Struct {
		for field, value := range into.Fields() {
			if field.Type == reflect.TypeFor[Line]() && field.IsExported() {
				value.SetInt(int64(node.Line))
			}
		}
	}

	_, readsText := into.Addr().Interface().(encoding.TextUnmarshaler)
	isMapping := node.Kind == yaml.MappingNode
	switch kind := into.Kind(); {
	case kind == reflect.Slice && !readsText:
		return d.decodeList(node, into, key)
	case kind == reflect.Struct && isMapping:
		return d.decodeStruct(node, into)
	case kind == reflect.Map && isMapping:
		return d.decodeMap(node, into, key)
	case (kind == reflect.Struct || kind == reflect.Map) && !readsText:
		return faultAt(node, "%s: expected lines of the form \"key: value\"", key)
	case node.Kind != yaml.ScalarNode:
		return faultAt(node, "%s: expected a single value", key)
	}
	if err := CheckValue(node.Value); err != nil {
		return faultAt(node, "%s: %v", key, err)
	}
	if err := decodeScalar(node.Value, into); err != nil {
		return faultAt(node, "%s: %v", key, err)
	}
	return nil
}

func (d *decoder) decodeList(node *yaml.Node, into reflect.Value, key string) error {
	items := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode {
		items = node.Content
	}
	into.Set(reflect.MakeSlice(into.Type(), len(items), len(items)))
	for i, item := range items {
		if isEmpty(item) {
			return faultAt(item, "%s: an empty list item", key)
		}
		if err := d.decodeNode(item, into.Index(i), key); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) decodeMap(mapping *yaml.Node, into reflect.Value, key string) error {
	into.Set(reflect.MakeMap(into.Type()))
	for entry := range slices.Chunk(mapping.Content, 2) {
		name, value := reflect.New(into.Type().Key()).Elem(), reflect.New(into.Type().Elem()).Elem()
		if err := d.decodeNode(entry[0], name, key); err != nil {
			return err
		}
		text := entry[0].Value
		if into.MapIndex(name).IsValid() {
			return faultAt(entry[0], "%s: %q is given twice", key, text)
		}
		if err := d.decodeNode(entry[1], value, text); err != nil {
			return err
		}
		into.SetMapIndex(name, value)
	}
	return nil
}

// FoldKey returns the form in which keys are compared.
func FoldKey(key string) string { return strings.ToLower(strings.ReplaceAll(key, "_", "-")) }

func (d *decoder) decodeStruct(mapping *yaml.Node, into reflect.Value) error {
	var keys []string
	fields, needsValue := map[string]reflect.Value{}, map[string]bool{}
	for field, value := range into.Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		if key == "-" || !field.IsExported() || field.Type == reflect.TypeFor[Line]() {
			continue
		}
		if key == "" {
			key = strings.ToLower(field.Name)
		}
		keys = append(keys, key)
		fields[FoldKey(key)], needsValue[FoldKey(key)] = value, field.Tag.Get("empty") == "refused"
	}

	seen := map[string]int{}
	for entry := range slices.Chunk(mapping.Content, 2) {
		key := entry[0].Value
		field, known := fields[FoldKey(key)]
		if !known {
			return faultAt(entry[0], "unknown key %q; the keys here are %s", key, strings.Join(keys, ", "))
		}
		if first, repeated := seen[FoldKey(key)]; repeated {
			return faultAt(entry[0], "key %q was already given on line %d", key, first)
		}
		seen[FoldKey(key)] = entry[0].Line
		if isBlank(entry[1]) {
			if needsValue[FoldKey(key)] {
				return faultAt(entry[0], "%s has no value; give one, or leave the key out", key)
			}
			d.emptyKeys = append(d.emptyKeys, entry[0])
		}
		if err := d.decodeNode(entry[1], field, key); err != nil {
			return err
		}
	}
	return nil
}

func decodeScalar(text string, into reflect.Value) error {
	switch target := into.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return target.UnmarshalText([]byte(text))
	case *time.Duration:
		duration, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", "")))
		if err != nil {
			return fmt.Errorf("%q is not a time with a unit, such as 10s or 500ms", text)
		}
		*target = duration
		return nil
	}

	// A leading zero is padding, not octal.
	digits, base := strings.ReplaceAll(strings.ToLower(text), "_", ""), 10
	if hex, ok := strings.CutPrefix(digits, "0x"); ok {
		digits, base = hex, 16
	}
	switch {
	case into.Kind() == reflect.String:
		into.SetString(text)
	case into.Kind() == reflect.Bool:
		value, err := ParseBool(text)
		into.SetBool(value)
		return err
	case into.CanInt():
		value, err := strconv.ParseInt(digits, base, into.Type().Bits())
		if err != nil {
			return fmt.Errorf("%q is not a whole number of at most %d bits", text, into.Type().Bits())
		}
		into.SetInt(value)
	case into.CanUint():
		value, err := strconv.ParseUint(digits, base, into.Type().Bits())
		if err != nil {
			return fmt.Errorf("%q is not a whole number from 0 to %d", text, uint64(math.MaxUint64)>>(64-into.Type().Bits()))
		}
		into.SetUint(value)
	case into.CanFloat():
		value, err := strconv.ParseFloat(text, into.Type().Bits())
		if err != nil || math.IsNaN(value) || math.IsInf(value, 0) {
			return fmt.Errorf("%q is not a number such as 0.75", text)
		}
		into.SetFloat(value)
	default:
		return fmt.Errorf("cannot be read into a %s", into.Type())
	}
	return nil
}

// ParseBool reads the words that people use for true and false in a YAML file.
func ParseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}
