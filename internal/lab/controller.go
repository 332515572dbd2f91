package lab

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"pepswitch/controller"
	"pepswitch/internal/controllerconfig"
	"pepswitch/internal/netlab"
)

// ConfigFile returns the path of the file that describes the lab to our controller.
func (p *Plan) ConfigFile() string { return filepath.Join(p.Dir, "controller.yaml") }

// StartController starts the controller again after KillController, and returns when it listens.
// It runs in the machine's own namespace, so that a browser reaches its page.
func (l *Lab) StartController(ctx context.Context) error {
	var args []string
	switch {
	case l.External == "":
		args = []string{"controller", "--config", l.ConfigFile()}
	case strings.HasPrefix(l.External, "tcp:"):
		args = []string{"lab", "relay", l.controllerSocket(), l.External}
	default:
		return nil
	}
	machine, err := netlab.Current()
	if err != nil {
		return err
	}
	defer machine.Close()
	return l.start(ctx, controllerProgram, machine, l.controllerSocket(), args)
}

// WaitReady waits until the controller says that traffic can flow.
func (l *Lab) WaitReady(ctx context.Context) error {
	return l.waitFor(ctx, func() error {
		state, err := l.State(ctx)
		if err == nil && !state.Ready {
			return fmt.Errorf("the controller is not ready: %s", strings.Join(state.Waiting, "; "))
		}
		return err
	})
}

// State asks our controller for its view of the network.
func (l *Lab) State(ctx context.Context) (controller.State, error) {
	var state controller.State
	if l.View == "" {
		return state, errors.New("the lab does not run our controller")
	}
	network, address := "tcp", l.View
	if path, ok := strings.CutPrefix(l.View, "unix:"); ok {
		network, address = "unix", path
	}
	client := http.Client{Timeout: patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		},
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, cmp.Or(l.Page(), "http://localhost/")+"state.json", nil)
	if err != nil {
		return state, err
	}
	response, err := client.Do(request)
	if err != nil {
		return state, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return state, fmt.Errorf("the controller answered %s", response.Status)
	}
	return state, json.NewDecoder(response.Body).Decode(&state)
}

// switchesDial returns the socket at which switches find their controller.
func (p *Plan) switchesDial() string {
	if path, ok := strings.CutPrefix(p.External, "unix:"); ok {
		return path
	}
	return p.controllerSocket()
}

// fixView chooses the view's address, so that a restarted controller keeps it.
func (l *Lab) fixView() error {
	if l.External == "" {
		l.View = cmp.Or(l.config.Controller.View, "unix:"+filepath.Join(l.Dir, "view"))
	}
	if lo, err := net.InterfaceByName("lo"); err == nil && lo.Flags&net.FlagUp == 0 && l.Page() != "" {
		return errors.New("the controller's page needs the loopback interface, which is down: run `ip link set lo up`")
	}
	if strings.HasSuffix(l.View, ":0") {
		listener, err := net.Listen("tcp", l.View)
		if err != nil {
			return err
		}
		l.View = listener.Addr().String()
		_ = listener.Close()
	}
	return nil
}

// With someone else's controller the file takes the default addresses, for a user who runs ours by hand.
func (l *Lab) writeControllerConfig(context.Context) error {
	config := l.ControllerConfig()
	if l.External != "" {
		config.Listen = ""
	}
	return os.WriteFile(l.ConfigFile(), controllerconfig.Format(config), 0o600)
}
