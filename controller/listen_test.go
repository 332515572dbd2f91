package controller

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/testenv"
	"pepswitch/openflow"
)

// selfSigned writes a key and a certificate that is its own CA into one file.
func selfSigned(t *testing.T) string {
	public, key, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	testenv.Check(t, err)
	private, _ := x509.MarshalPKCS8PrivateKey(key)
	path := filepath.Join(t.TempDir(), "both.pem")
	testenv.Check(t, os.WriteFile(path, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...), 0o600))
	return path
}

func (c *Controller) configured() Config {
	c.core.Lock()
	defer c.core.Unlock()
	return c.core.config
}

func TestTLSAdmitsOnlySwitchesWithACertificate(t *testing.T) {
	t.Parallel()
	c, own, trusted, stranger := startTwoPEs(t), selfSigned(t), selfSigned(t), selfSigned(t)
	config := c.configured()
	config.Listen, config.PrivateKey, config.Certificate, config.CACert = "ssl:127.0.0.1:0", own, own, trusted
	testenv.Check(t, c.Reload(config))
	greet := func(scheme string, secure *tls.Config) error {
		stream, err := openflow.Dial(t.Context(), scheme+c.ListenAddr().String(), secure)
		if err != nil {
			return err
		}
		defer stream.Close()
		_, err = openflow.Handshake(stream, openflow.V13)
		return err
	}
	as := func(identity string) *tls.Config {
		secure, err := openflow.LoadTLS(identity, identity, own)
		testenv.Check(t, err)
		return secure
	}
	testenv.Check(t, greet("ssl:", as(trusted)))
	for name, err := range map[string]error{
		"another CA":     greet("ssl:", as(stranger)),
		"no certificate": greet("ssl:", &tls.Config{InsecureSkipVerify: true}),
		"no TLS":         greet("tcp:", nil),
	} {
		if err == nil {
			t.Errorf("greeted a switch with %s", name)
		}
	}

	config.CACert = filepath.Join(t.TempDir(), "missing.pem")
	if err := c.Reload(config); err == nil || !strings.Contains(err.Error(), "missing.pem") {
		t.Errorf("got %v", err)
	}
	testenv.Check(t, greet("ssl:", as(trusted)))
	config.CACert = stranger
	testenv.Check(t, c.Reload(config))
	testenv.Check(t, greet("ssl:", as(stranger)))
}

func TestUnlistedSwitchesAreRefused(t *testing.T) {
	t.Parallel()
	c, middle := startTwoPEs(t), &mock{}
	line(t, c, middle)
	await(t, c, "routes", isReady)
	config := c.configured()
	config.RefuseUnlisted = true
	testenv.Check(t, c.Reload(config))
	middle.awaitEnd(t, "a switch that is no longer welcome")
	for _, dpid := range []uint64{3, 4} {
		(&mock{dpid: dpid, ports: 1}).connect(t, c).awaitEnd(t, "an unlisted switch")
	}
	if s := c.State(); len(s.Switches) != 3 || slices.ContainsFunc(s.Switches[:2], func(sw SwitchState) bool { return !sw.Connected }) {
		t.Errorf("the switches are %+v", s.Switches)
	}
}

func TestReloadMovesTheAddressesTogetherOrNotAtAll(t *testing.T) {
	t.Parallel()
	c, socket := startTwoPEs(t), filepath.Join(t.TempDir(), "s")
	config, first := c.configured(), c.ListenAddr().String()
	config.Listen, config.View = "unix:"+socket, first
	if err := c.Reload(config); err == nil || c.ListenAddr().String() != first || c.ViewAddr() != nil {
		t.Fatalf("with a busy address for the view: %v", err)
	}
	if _, err := os.Stat(socket); err == nil {
		t.Error("the new socket was left open")
	}
	config.View = "unix:" + socket + "v"
	testenv.Check(t, c.Reload(config))
	for _, address := range []net.Addr{c.ListenAddr(), c.ViewAddr()} {
		conn, err := net.Dial("unix", address.String())
		testenv.Check(t, err)
		_ = conn.Close()
	}
	testenv.Check(t, c.Close())
	if c.Reload(config) == nil {
		t.Error("reloaded a closed controller")
	}
}
