package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"syscall"

	"pepswitch/internal/rundir"
)

// A Client talks to one switch. It holds no connection between calls.
type Client struct {
	name      string
	transport *http.Transport
}

// Dial returns a client for the switch of that name.
func Dial(name string) *Client { return DialSocket(name, rundir.ControlSocket(name)) }

// DialSocket is Dial for a switch whose sockets are in another folder than this process's.
func DialSocket(name, path string) *Client {
	return &Client{name, &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", path)
		},
	}}
}

// State returns the switch's state.
func (c *Client) State(ctx context.Context) (State, error) {
	return call[State](ctx, c, request{method: http.MethodGet, path: "/state"})
}

type request struct {
	method, path string
	query        url.Values
	body         string
}

func call[T any](ctx context.Context, c *Client, r request) (result T, err error) {
	body, err := c.send(ctx, r)
	if err != nil {
		return result, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&result); err != nil {
		return result, c.explain(err)
	}
	return result, nil
}

// stream yields the items of a list as they come. An error is the last thing that it yields.
func stream[T any](ctx context.Context, c *Client, r request) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		body, err := c.send(ctx, r)
		if err != nil {
			yield(*new(T), err)
			return
		}
		defer body.Close()
		for decoder := json.NewDecoder(body); ; {
			var item T
			if err := decoder.Decode(&item); err != nil {
				if !errors.Is(err, io.EOF) { // A list that is cut short ends in ErrUnexpectedEOF.
					yield(item, c.explain(err))
				}
				return
			}
			if !yield(item, nil) {
				return
			}
		}
	}
}

func (c *Client) send(ctx context.Context, r request) (io.ReadCloser, error) {
	address := url.URL{Scheme: "http", Host: "pepswitch", Path: r.path, RawQuery: r.query.Encode()}
	message, err := http.NewRequestWithContext(ctx, r.method, address.String(), strings.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	response, err := c.transport.RoundTrip(message)
	if err != nil {
		return nil, c.explain(err)
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	cause, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, c.explain(err)
	}
	return nil, errors.New(strings.TrimSpace(string(cause)))
}

// ErrNotRunning is the error when nothing listens on the socket.
var ErrNotRunning = errors.New("not running")

func (c *Client) explain(err error) error {
	switch {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("switch %s is %w", c.name, ErrNotRunning)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("switch %s belongs to another user: use sudo", c.name)
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("switch %s stopped before it had answered", c.name)
	}
	return fmt.Errorf("switch %s: %w", c.name, err)
}
