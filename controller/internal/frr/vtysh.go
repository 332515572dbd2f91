package frr

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"
)

const (
	// startTime is what SSH and vtysh each get to start.
	startTime = 2 * time.Minute
	// maxOutput bounds the answer to one command.
	maxOutput = 16 << 20
	// endMark is a comment, which vtysh echoes once the command before it has finished.
	endMark = "!end"
)

// vtysh is FRR's shell. One serves many commands, since it takes far longer to start than to answer.
type vtysh struct {
	ctx     context.Context
	stream  net.Conn
	client  *ssh.Client
	session *ssh.Session
	in      io.Writer
	out     *bufio.Scanner
	started time.Time
}

// ParseHostKey reads a public key as its .pub file has it.
func ParseHostKey(text string) (ssh.PublicKey, error) {
	key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(text))
	return key, err
}

func readKey(path string) (ssh.Signer, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	key, err := ssh.ParsePrivateKey(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// login returns a shell that lasts until ctx ends.
func login(ctx context.Context, config Config) (*vtysh, error) {
	key, err := readKey(config.PrivateKey)
	if err != nil {
		return nil, fmt.Errorf("private_key: %w", err)
	}
	hostKey, err := ParseHostKey(config.HostKey)
	if err != nil {
		return nil, fmt.Errorf("host_key: %w", err)
	}
	v := &vtysh{ctx: ctx}
	if err := inNamespace(config.Namespace, func() (err error) {
		v.stream, err = (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", config.SSH.String())
		return err
	}); err != nil {
		return nil, fmt.Errorf("SSH: %w", err)
	}
	context.AfterFunc(ctx, func() { _ = v.stream.Close() })
	_ = v.stream.SetDeadline(time.Now().Add(startTime))

	// A router has keys of several types, and shows the one that is asked for.
	algorithms := []string{hostKey.Type()}
	if hostKey.Type() == ssh.KeyAlgoRSA {
		algorithms = []string{ssh.KeyAlgoRSASHA512, ssh.KeyAlgoRSASHA256}
	}
	conn, channels, requests, err := ssh.NewClientConn(v.stream, config.SSH.String(), &ssh.ClientConfig{
		User: config.User, Auth: []ssh.AuthMethod{ssh.PublicKeys(key)}, HostKeyAlgorithms: algorithms,
		HostKeyCallback: func(host string, remote net.Addr, shown ssh.PublicKey) error {
			if ssh.FixedHostKey(hostKey)(host, remote, shown) != nil {
				return fmt.Errorf("its host key is %s, but host_key is %s", ssh.FingerprintSHA256(shown), ssh.FingerprintSHA256(hostKey))
			}
			return nil
		},
	})
	switch {
	case err != nil && strings.Contains(err.Error(), "unable to authenticate"):
		return nil, fmt.Errorf("SSH: it refuses the private_key %s for the user %q", ssh.FingerprintSHA256(key.PublicKey()), config.User)
	case err != nil:
		return nil, fmt.Errorf("SSH: %w", err)
	}
	v.client = ssh.NewClient(conn, channels, requests)
	return v, v.start()
}

func (v *vtysh) start() error {
	_ = v.stream.SetDeadline(time.Now().Add(startTime))
	session, err := v.client.NewSession()
	if err != nil {
		return fmt.Errorf("SSH: %w", err)
	}
	output, sink := io.Pipe()
	session.Stdout, session.Stderr = sink, sink
	if v.in, err = session.StdinPipe(); err == nil {
		err = session.Start("vtysh --histfile /dev/null")
	}
	if err != nil {
		return fmt.Errorf("start vtysh: %w", err)
	}
	unwatch := context.AfterFunc(v.ctx, func() { _ = output.Close() })
	go func() {
		defer unwatch()
		_ = sink.CloseWithError(session.Wait())
	}()
	v.session, v.out, v.started = session, bufio.NewScanner(output), time.Now()
	v.out.Buffer(nil, maxOutput)
	_, err = v.exchange(nil)
	return err
}

// renew starts another vtysh when it is time. Each keeps all its commands in memory, and sees only the daemons
// that ran when it started.
func (v *vtysh) renew(daemonMissing bool) error {
	if age := time.Since(v.started); age < 30*time.Second || age < 10*time.Minute && !daemonMissing {
		return nil
	}
	_ = v.session.Close()
	for v.out.Scan() { // its last prompt
	}
	return v.start()
}

// run returns what some commands print.
func (v *vtysh) run(commands ...string) (string, error) {
	_ = v.stream.SetDeadline(time.Now().Add(patience))
	return v.exchange(commands)
}

func (v *vtysh) exchange(commands []string) (string, error) {
	// If this fails, so does the reading, which knows why.
	_, _ = io.WriteString(v.in, strings.Join(append(slices.Clip(commands), endMark), "\n")+"\n")
	var output strings.Builder
	for v.out.Scan() {
		switch line := v.out.Text(); {
		case strings.HasSuffix(line, endMark):
			return output.String(), nil
		case len(commands) > 0 && strings.HasSuffix(line, commands[0]):
			commands = commands[1:] // the prompt and the echo
		case output.Len()+len(line) > maxOutput:
			return "", fmt.Errorf("vtysh prints more than the limit of %d MiB", maxOutput>>20)
		default:
			output.WriteString(line + "\n")
		}
	}
	if _, lost := errors.AsType[*ssh.ExitMissingError](v.out.Err()); lost {
		return "", errors.New("SSH: the connection has ended, or the router does not answer")
	}
	return "", fmt.Errorf("vtysh has ended (%w) with %.200q", cmp.Or(v.out.Err(), io.EOF), strings.TrimSpace(output.String()))
}

// configure runs commands that print nothing unless they fail.
func (v *vtysh) configure(commands []string) error {
	const batch = 256 // so that their echoes never fill the connection
	for some := range slices.Chunk(commands, batch) {
		output, err := v.run(slices.Concat([]string{"configure terminal"}, some, []string{"end"})...)
		if err != nil {
			return err
		}
		if refusal, _, _ := strings.Cut(strings.TrimSpace(output), "\n"); refusal != "" {
			return fmt.Errorf("vtysh refuses a label: %.200q", refusal)
		}
	}
	return nil
}
