package openflow

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
)

// LoadTLS reads PEM files and returns a configuration for both [Dial] and [Listen].
// Either way the peer must show a certificate that a CA in caFile signed for its
// side of the connection. As in Open vSwitch, the names in it are not checked: the
// certificates of ovs-pki and of most controllers name no host. So the CA should
// sign nothing but the switches or the controllers that may connect.
func LoadTLS(keyFile, certFile, caFile string) (*tls.Config, error) {
	var pems [3][]byte
	for i, file := range []string{keyFile, certFile, caFile} {
		text, err := os.ReadFile(file)
		if err != nil {
			return nil, fmt.Errorf("loading TLS files: %w", err)
		}
		pems[i] = bytes.TrimPrefix(text, []byte("\ufeff"))
	}
	identity, err := tls.X509KeyPair(pems[1], pems[0])
	if err != nil {
		return nil, fmt.Errorf("key %s and certificate %s: %w", keyFile, certFile, err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(pems[2]) {
		return nil, fmt.Errorf("%s holds no PEM certificate", caFile)
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS12,
		Certificates: []tls.Certificate{identity},
		// The peer's list of acceptable CAs is only a hint, and Go would otherwise send nothing.
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &identity, nil },

		// Dialling: verify the chain ourselves, since Go's check includes the name.
		InsecureSkipVerify: true,
		VerifyConnection:   func(state tls.ConnectionState) error { return verifyServer(state, authorities) },

		// Listening.
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			return &tls.Config{
				MinVersion: tls.VersionTLS12, Certificates: []tls.Certificate{identity},
				ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: authorities,
				SessionTicketsDisabled: true,
			}, nil
		},
	}, nil
}

func verifyServer(state tls.ConnectionState, authorities *x509.CertPool) error {
	if len(state.PeerCertificates) == 0 {
		return errors.New("the peer showed no certificate")
	}
	options := x509.VerifyOptions{Roots: authorities, Intermediates: x509.NewCertPool()}
	for _, intermediate := range state.PeerCertificates[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	_, err := state.PeerCertificates[0].Verify(options)
	return err
}
