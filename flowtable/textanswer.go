package flowtable

import (
	"fmt"
	"slices"
	"strings"
)

var answerNames = [...]string{
	AnswerAsHost: "", AnswerNetUnreachable: "net_unreachable", AnswerHostUnreachable: "host_unreachable", AnswerProhibited: "prohibited",
}

func (r *actionReader) answer(text string) error {
	kind := slices.Index(answerNames[:], strings.ToLower(strings.TrimSpace(text)))
	if kind < 0 {
		return fmt.Errorf("it takes nothing or one of %s, not %s", strings.Join(answerNames[1:], ", "), excerpt(text))
	}
	r.actions = append(r.actions, Answer(kind).Action())
	return nil
}

func (a Answer) format() string {
	if a == AnswerAsHost {
		return "answer"
	}
	return "answer(" + answerNames[a] + ")"
}
