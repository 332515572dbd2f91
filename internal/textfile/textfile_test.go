package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"pepswitch/internal/testenv"
)

func TestDecodeGivesTheSameTextHoweverItWasSaved(t *testing.T) {
	const want = "# Kraków 🙂\nport: 1\n"
	for name, saved := range map[string]encoding.Encoding{
		"UTF-8":             unicode.UTF8,
		"UTF-8 with BOM":    unicode.UTF8BOM,
		"UTF-16LE":          unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":          unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16LE with BOM": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE with BOM": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-32LE with BOM": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE with BOM": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
			data, err := saved.NewEncoder().String(strings.ReplaceAll(want, "\n", lineEnd))
			if err != nil {
				t.Fatal(err)
			}
			if got, err := Decode("", []byte(data)); got != want || err != nil {
				t.Errorf("%s with %q: got %q, %v", name, lineEnd, got, err)
			}
		}
	}
}

func TestWhatIsNotTextIsRefusedWithItsLine(t *testing.T) {
	for data, want := range map[string]string{
		"one\r\nKrak\xf3w\n":      "f:2: byte 0xf3 is not UTF-8",
		"\x7fELF\x02\x01\x00\x00": "f:1: not text",
		"\xff\xfea\x00\n\x00b":    "f:2: not text",
	} {
		if _, err := ReadFrom("f", strings.NewReader(data), 100); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", data, err, want)
		}
	}
}

func TestSizeLimit(t *testing.T) {
	testenv.Capped(t, 50, 5*time.Second, func() {
		path := filepath.Join(t.TempDir(), "ten")
		if err := os.WriteFile(path, []byte("0123456789"), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Read(path, 10); err != nil {
			t.Errorf("at the limit: %v", err)
		}
		for _, path := range []string{path, "/dev/zero"} {
			if _, err := Read(path, 9); err == nil || err.Error() != path+": larger than the limit of 9 bytes" {
				t.Errorf("past the limit: %v", err)
			}
		}
	})
}
