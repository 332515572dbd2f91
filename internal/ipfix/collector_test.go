package ipfix

import "testing"

func TestParseCollector(t *testing.T) {
	for text, want := range map[string]string{
		"127.0.0.1": "127.0.0.1:4739", "localhost:2055": "localhost:2055",
		"::1": "[::1]:4739", "[::1]": "[::1]:4739", "[::1]:2055": "[::1]:2055",
		"": "", "2055": "", ":2055": "", "localhost:0": "", "localhost:65536": "", "udp:localhost:2055": "",
	} {
		if got, err := ParseCollector(text); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gives %q, %v", text, got, err)
		}
	}
}
