package ofagent

import (
	"fmt"
	"net"

	"pepswitch/openflow"
)

// A greeting is a form of HELLO. The zero value is the standard one, with a bitmap of versions. Controllers that
// are older than the bitmap, such as Floodlight 0.91, hang up when they get one.
type greeting struct {
	bare bool
	// version is what the controller agreed to before it hung up, or 0.
	version openflow.Version
}

func (g greeting) exchange(stream net.Conn, protocols []openflow.Version) (*openflow.Conn, error) {
	if !g.bare {
		return openflow.Handshake(stream, protocols...)
	}
	if g.version == openflow.V10 {
		protocols = []openflow.Version{openflow.V10}
	}
	return openflow.HandshakeWithoutBitmap(stream, protocols...)
}

// atHello reports whether the peer hung up at once. One that reads a bitmap as a second message may ask for the features first.
func (e ending) atHello() bool { return e.received <= 1 && isHangUp(e.err) }

// after returns the greeting for the next attempt. The two forms take turns, so that a controller which was only
// restarting, or has been replaced, is soon offered every version again.
func (g greeting) after(e ending) greeting {
	switch {
	case !e.atHello():
		return greeting{}
	case g.bare:
		return greeting{version: e.version}
	case e.version == 0:
		return greeting{bare: true, version: g.version}
	}
	return greeting{bare: true, version: e.version}
}

// explain puts a hang-up into words.
func (e ending) explain() error {
	switch {
	case e.atHello():
		return fmt.Errorf("the controller hung up at the switch's HELLO (%w)", e.err)
	case isHangUp(e.err):
		return fmt.Errorf("the controller hung up (%w)", e.err)
	}
	return e.err
}
