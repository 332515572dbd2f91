package flowtable

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// This file has the fields whose values are written in words.

// tcpFlagNames names each bit, from the lowest.
var tcpFlagNames = []string{"fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns", "[200]", "[400]", "[800]"}

// A wording is a value and a mask that have a name. A mask of 0 stands for an exact match.
type wording struct {
	name        string
	value, mask uint64
}

var fragmentWordings = []wording{
	{"no", 0, 0}, {"first", FragmentAny, 0}, {"later", FragmentAny | FragmentLater, 0},
	{"yes", FragmentAny, FragmentAny}, {"not_later", 0, FragmentLater},
}

// isWorded reports whether text gives f in words, and not as a number.
func isWorded(f Field, text string) bool {
	return (f == TCPFlags || f == IPFragment) && text != "" && (text[0] < '0' || text[0] > '9')
}

func parseWording(f Field, text string) (wording, error) {
	if f == TCPFlags {
		return parseTCPFlags(text)
	}
	if i := slices.IndexFunc(fragmentWordings, func(w wording) bool { return w.name == text }); i >= 0 {
		return fragmentWordings[i], nil
	}
	return wording{}, fmt.Errorf("%s is none of no, yes, first, later and not_later", excerpt(text))
}

var signedFlag = regexp.MustCompile(`[+-][^+-]*`)

// parseTCPFlags reads +syn-ack, which leaves the other flags open, or syn|ack, which wants them clear.
func parseTCPFlags(text string) (w wording, err error) {
	signed := text[0] == '+' || text[0] == '-'
	if !signed && strings.ContainsAny(text, "+-") {
		return w, errors.New("give each flag a sign, as in +syn-ack, or none, as in syn|ack")
	}
	if !signed {
		text = "+" + strings.ReplaceAll(text, "|", "+")
	}
	for _, flag := range signedFlag.FindAllString(text, len(tcpFlagNames)+1) {
		bit := slices.Index(tcpFlagNames, flag[1:])
		if bit < 0 {
			return w, fmt.Errorf("%s is none of %s", excerpt(flag[1:]), strings.Join(tcpFlagNames[:9], ", "))
		}
		if w.mask>>bit&1 != 0 {
			return w, fmt.Errorf("%s is given twice", flag[1:])
		}
		if w.mask |= 1 << bit; flag[0] == '+' {
			w.value |= 1 << bit
		}
	}
	if !signed {
		w.mask = 0
	}
	return w, nil
}

// wordsFor returns a given field of m in words, or "" if only a number can say it.
func (m *Match) wordsFor(f Field) string {
	v, mask, _ := m.Get(f)
	if !m.HasMask(f) {
		mask.Lo = 0
	} else if mask.Lo == 0 {
		return ""
	}
	var text strings.Builder
	for _, w := range fragmentWordings {
		if f == IPFragment && w.value == v.Lo && w.mask == mask.Lo {
			return w.name
		}
	}
	for bit, name := range tcpFlagNames {
		if f == TCPFlags && mask.Lo>>bit&1 != 0 {
			text.WriteString([]string{"-", "+"}[v.Lo>>bit&1] + name)
		}
	}
	return text.String()
}
