package session

import (
	"net"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/testenv"
	"pepswitch/openflow"
)

func TestASwitchPastALimitIsDropped(t *testing.T) {
	const echoBytes = 1 << 15 // with its header
	echo := &openflow.EchoRequest{Data: make([]byte, echoBytes-8)}
	for cause, test := range map[string]struct {
		room int
		use  func(s *Session, n int)
	}{
		"MB unread":           {maxBacklog / echoBytes, func(s *Session, _ int) { s.Send(echo) }},
		"requests unanswered": {maxRequests - inventoryRequests, func(s *Session, _ int) { s.Barrier(func() {}) }},
		"ports":               {MaxPorts, func(s *Session, n int) { s.notePort(openflow.Port{Number: uint32(n)}, true) }},
		"rules and groups": {maxInventory, func(s *Session, _ int) {
			const groupRequest = 5
			s.dispatch(groupRequest, &openflow.GroupDescReply{Part: openflow.Part{More: true}, Groups: make([]openflow.Group, 1)})
		}},
	} {
		t.Run(cause, func(t *testing.T) {
			testenv.Capped(t, 400, 20*time.Second, func() {
				stream, _ := net.Pipe()
				s := &Session{stream: stream, counts: new(Counts), wake: make(chan struct{}, 1), requests: map[uint32]func(openflow.Message) bool{}}
				s.takeInventory()
				s.backlog = nil
				for n := range test.room {
					test.use(s, n)
				}
				if s.err != nil {
					t.Fatalf("at the limit: %v", s.err)
				}
				if test.use(s, test.room); s.err == nil || !strings.Contains(s.err.Error(), cause) {
					t.Errorf("past the limit: %v", s.err)
				}
			})
		})
	}
}

// inventoryRequests is how many takeInventory sends.
const inventoryRequests = 7
