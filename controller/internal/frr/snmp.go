package frr

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/gosnmp/gosnmp"

	"pepswitch/openflow"
)

// ifHCOutOctets is a 64-bit counter of IF-MIB (RFC 2863).
const ifHCOutOctets = ".1.3.6.1.2.1.31.1.1.1.10."

const (
	// Net-SNMP answers from a cache of 3 s. Counters that stand still for longer than cacheTime are truly idle.
	cacheTime = 4 * time.Second
	// perRequest keeps an answer within one frame.
	perRequest = 32
)

// SNMP is version 3 with authentication and AES-128 if it has a User, and otherwise version 2c.
type SNMP struct {
	Port                                  uint16
	Community                             string
	User, Auth, Password, PrivacyPassword string
}

// AuthProtocols has the values of SNMP.Auth.
var AuthProtocols = map[string]gosnmp.SnmpV3AuthProtocol{"sha": gosnmp.SHA, "sha256": gosnmp.SHA256, "sha512": gosnmp.SHA512}

// reading has the bytes that each port had sent. A link's other direction is counted at its other end.
type reading struct {
	sent map[uint32]uint64
	at   time.Time
}

// ReadPorts implements pnode.Node. It gives the latest reading, so that no round waits for a router.
func (r *Router) ReadPorts(count func(openflow.PortStats, time.Time), done func()) {
	for port, bytes := range r.counters.sent {
		count(openflow.PortStats{Port: port, TxBytes: bytes}, r.counters.at)
	}
	done()
}

func (r *Router) count(ctx context.Context) {
	var agent *gosnmp.GoSNMP
	hangUp := func() {}
	defer func() { hangUp() }()
	for polls := time.Tick(r.config.PollInterval); ctx.Err() == nil; {
		var ports []uint32
		r.locked(ctx, func() {
			for _, i := range r.Interfaces {
				if i.NextHop.IsValid() {
					ports = append(ports, i.Index)
				}
			}
		})
		var sent map[uint32]uint64
		var err error
		if agent == nil {
			agent, hangUp, err = dialAgent(ctx, r.config)
		}
		if err == nil {
			sent, err = readSent(agent, ports)
		}
		if err != nil {
			hangUp() // an agent that has restarted needs version 3's discovery again
			agent, err = nil, r.config.SNMP.explain(err)
		}
		r.locked(ctx, func() {
			if err == nil && (!maps.Equal(sent, r.counters.sent) || time.Since(r.counters.at) > cacheTime) {
				r.counters = reading{sent, time.Now()}
			}
			r.handler.Counted(err)
		})
		select {
		case <-ctx.Done():
		case <-polls:
		}
	}
}

func dialAgent(ctx context.Context, config Config) (agent *gosnmp.GoSNMP, hangUp func(), err error) {
	s := config.SNMP
	agent = &gosnmp.GoSNMP{
		Context: ctx, Target: config.SSH.Addr().String(), Port: s.Port, Version: gosnmp.Version2c, Community: s.Community,
		Timeout: 2 * time.Second, Retries: 1,
	}
	if s.User != "" {
		agent.Version, agent.SecurityModel, agent.MsgFlags = gosnmp.Version3, gosnmp.UserSecurityModel, gosnmp.AuthPriv
		agent.SecurityParameters = &gosnmp.UsmSecurityParameters{
			UserName: s.User, AuthenticationProtocol: AuthProtocols[s.Auth], AuthenticationPassphrase: s.Password,
			PrivacyProtocol: gosnmp.AES, PrivacyPassphrase: cmp.Or(s.PrivacyPassword, s.Password),
		}
	}
	if err := inNamespace(config.Namespace, agent.Connect); err != nil {
		return nil, func() {}, err
	}
	conn := agent.Conn
	unwatch := context.AfterFunc(ctx, func() { _ = conn.Close() })
	return agent, func() { _, _ = unwatch(), conn.Close() }, nil
}

var errNoCounter = errors.New("the agent has no ifHCOutOctets")

func readSent(agent *gosnmp.GoSNMP, ports []uint32) (map[uint32]uint64, error) {
	sent := map[uint32]uint64{}
	for some := range slices.Chunk(ports, perRequest) {
		var names []string
		for _, port := range some {
			names = append(names, ifHCOutOctets+strconv.FormatUint(uint64(port), 10))
		}
		answer, err := agent.Get(names)
		if err != nil {
			return nil, err
		}
		if answer.Error != gosnmp.NoError || len(answer.Variables) != len(some) {
			return nil, fmt.Errorf("the agent answers %v", answer.Error)
		}
		for i, port := range some {
			var ok bool
			if sent[port], ok = answer.Variables[i].Value.(uint64); !ok {
				return nil, fmt.Errorf("%w for interface %d: its view must include IF-MIB", errNoCounter, port)
			}
		}
	}
	return sent, nil
}

// explain names the likely cause. An agent ignores a wrong community, and the library's complaints of a damaged
// answer may quote it with its secret, so no text is passed on that is not known to be safe.
func (s SNMP) explain(err error) error {
	_, local := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, errNoCounter) || local && !errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("SNMP: %w", err)
	case s.User != "":
		return fmt.Errorf("SNMP: no valid answer for the user %q: the user, auth or a password is wrong, or the agent is away", s.User)
	}
	return errors.New("SNMP: no valid answer: the community is wrong, or the agent is away")
}
