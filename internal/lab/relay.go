package lab

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"path/filepath"
	"strings"

	"pepswitch/openflow"
)

// CheckExternal checks a value for Config.External.
func CheckExternal(target string) error {
	if path, ok := strings.CutPrefix(target, "unix:"); target == "" || target == NoController || ok && filepath.IsAbs(path) {
		return nil
	}
	_, err := tcpAddress(target)
	return err
}

func tcpAddress(target string) (string, error) {
	parsed, err := openflow.ParseTarget(target)
	if err != nil || !strings.HasPrefix(target, "tcp:") {
		return "", fmt.Errorf("the controller %q is not tcp:HOST[:PORT], unix:/PATH or %s", target, NoController)
	}
	return parsed.Address, nil
}

// Relay joins each connection to a unix socket with one to a TCP controller, until ctx ends. The switches'
// namespaces have no route out, so this is how they reach it.
func Relay(ctx context.Context, socket, target string) error {
	address, err := tcpAddress(target)
	if err != nil {
		return err
	}
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return err
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for {
		fromSwitch, err := listener.Accept()
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		go relay(ctx, fromSwitch, address)
	}
}

func relay(ctx context.Context, fromSwitch net.Conn, address string) {
	defer fromSwitch.Close()
	// The lab's check that we listen says nothing, and should not bother the controller. A switch says HELLO.
	first := make([]byte, 1)
	if _, err := fromSwitch.Read(first); err != nil {
		return
	}
	toController, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		slog.Debug("cannot reach the controller", "error", err)
		return
	}
	defer toController.Close()
	// However either side ends, both are closed, and the switch connects again.
	go func() {
		_, _ = io.Copy(fromSwitch, toController)
		_ = fromSwitch.Close()
	}()
	_, _ = io.Copy(toController, io.MultiReader(bytes.NewReader(first), fromSwitch))
}
