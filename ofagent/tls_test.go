package ofagent

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

// An identity is a key and its certificate, in memory and in PEM files.
type identity struct {
	key               ed25519.PrivateKey
	certificate       *x509.Certificate
	keyFile, certFile string
}

// newIdentity makes a certificate authority if signer is nil.
func newIdentity(t *testing.T, name string, signer *identity, validFor time.Duration) *identity {
	public, key, err := ed25519.GenerateKey(nil)
	testenv.Check(t, err)
	folder := t.TempDir()
	id := &identity{key: key, keyFile: filepath.Join(folder, "key.pem"), certFile: filepath.Join(folder, "cert.pem")}
	id.certificate = &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name}, PublicKey: public,
		NotBefore: time.Now().Add(-48 * time.Hour), NotAfter: time.Now().Add(validFor), BasicConstraintsValid: true, IsCA: signer == nil,
	}
	if signer == nil {
		signer = id
	}
	certDER, err := x509.CreateCertificate(nil, id.certificate, signer.certificate, public, signer.key)
	testenv.Check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	testenv.Check(t, err)
	testenv.Check(t, os.WriteFile(id.certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600))
	testenv.Check(t, os.WriteFile(id.keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	return id
}

func (id *identity) trusting(t *testing.T, authority *identity) *tls.Config {
	config, err := of.LoadTLS(id.keyFile, id.certFile, authority.certFile)
	testenv.Check(t, err)
	return config
}

func TestTLSVerifiesThePeerInBothDirections(t *testing.T) {
	authority, stranger := newIdentity(t, "ca", nil, time.Hour), newIdentity(t, "ca", nil, time.Hour)
	switchConfig := newIdentity(t, "switch", authority, time.Hour).trusting(t, authority)
	for name, test := range map[string]struct {
		controller *identity
		refusal    string
	}{
		"signed by the CA":     {newIdentity(t, "controller", authority, time.Hour), ""},
		"signed by another CA": {newIdentity(t, "controller", stranger, time.Hour), "unknown authority"},
		"expired":              {newIdentity(t, "controller", authority, -time.Hour), "expired"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Config{TLS: switchConfig})
			config := test.controller.trusting(t, authority)
			stream, err := of.Dial(t.Context(), r.listen("ssl"), config)
			if err == nil {
				defer stream.Close()
				_, err = of.NewClient(t.Context(), stream, of.ClientConfig{})
			}
			if (err == nil) != (test.refusal == "") {
				t.Errorf("dialling the switch gave %v", err)
			}

			listener, err := of.Listen("pssl:0", config)
			testenv.Check(t, err)
			defer listener.Close()
			testenv.Check(t, r.agent.Connect("ssl:"+listener.Addr().String()))
			stream, err = listener.Accept()
			testenv.Check(t, err)
			defer stream.Close()
			if _, err = of.NewClient(t.Context(), stream, of.ClientConfig{}); (err == nil) != (test.refusal == "") {
				t.Errorf("being dialled by the switch gave %v", err)
			}
			testenv.Eventually(t, "the reason", func() bool { return strings.Contains(r.agent.Connections()[0].LastError, test.refusal) })
		})
	}

	r := newRig(t, Config{TLS: switchConfig})
	anonymous := switchConfig.Clone()
	anonymous.Certificates, anonymous.GetClientCertificate = nil, nil
	stream, err := of.Dial(t.Context(), r.listen("ssl"), anonymous)
	if err == nil {
		_, err = of.NewClient(t.Context(), stream, of.ClientConfig{})
	}
	if err == nil {
		t.Error("a client without a certificate was admitted")
	}
	if _, err := of.LoadTLS(authority.keyFile, authority.certFile, authority.keyFile); err == nil || !strings.Contains(err.Error(), authority.keyFile) {
		t.Errorf("a key in place of the CA gave %v", err)
	}
}

func TestTLSWithTheCertificatesOfOvsPki(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	in := func(name string) string { return filepath.Join(folder, name) }
	for _, args := range [][]string{{"init"}, {"req+sign", "sw", "switch"}, {"req+sign", "ctl", "controller"}} {
		cmd := exec.CommandContext(t.Context(), testenv.NeedTool(t, "ovs-pki"), append(args, "--dir="+in("pki"), "--log="+in("log"))...)
		cmd.Dir = folder
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	config, err := of.LoadTLS(in("sw-privkey.pem"), in("sw-cert.pem"), in("pki/controllerca/cacert.pem"))
	testenv.Check(t, err)
	r := newRig(t, Config{TLS: config})
	credentials := []string{"-O", "OpenFlow13", "-p", in("ctl-privkey.pem"), "-c", in("ctl-cert.pem"), "-C", in("pki/switchca/cacert.pem")}
	viaTLS := *r
	viaTLS.socket = r.listen("ssl")
	viaTLS.ofctl(credentials...)("dpid:0000000000000abc", "show")

	port := testenv.ReservePort(t)
	controller := exec.Command(testenv.NeedTool(t, "ovs-testcontroller"), append(credentials, "--unixctl=none", "pssl:"+port+":127.0.0.1")...)
	testenv.Check(t, controller.Start())
	defer func() { _, _ = controller.Process.Kill(), controller.Wait() }()
	testenv.Check(t, r.agent.Connect("ssl:127.0.0.1:"+port))
	testenv.Eventually(t, "the controller's table-miss rule", func() bool { return r.sw.Rules().Len(0) == 1 })
}
