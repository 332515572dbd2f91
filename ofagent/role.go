package ofagent

import (
	"math"

	"pepswitch/openflow"
)

var roleNames = [...]string{openflow.RoleEqual: "equal", openflow.RoleMaster: "master", openflow.RoleSlave: "slave"}

func (c *connection) currentRole() openflow.Role { return openflow.Role(c.role.Load()) }

func (c *connection) mayWrite() error {
	if c.currentRole() == openflow.RoleSlave {
		return openflow.ErrIsSlave
	}
	return nil
}

func (c *connection) setRole(frame openflow.Frame, m *openflow.RoleRequest) error {
	reply, err := c.agent.assignRole(c, m)
	if err != nil {
		return err
	}
	return c.reply(frame, reply)
}

func (a *Agent) assignRole(c *connection, m *openflow.RoleRequest) (*openflow.RoleReply, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch m.Role {
	case openflow.RoleNoChange, openflow.RoleEqual:
	case openflow.RoleMaster, openflow.RoleSlave:
		if a.hasGeneration && int64(m.Generation-a.generation) < 0 { // generations wrap around
			return nil, openflow.ErrRoleStale
		}
		a.generation, a.hasGeneration = m.Generation, true
	default:
		return nil, openflow.ErrRoleUnknown
	}
	if m.Role == openflow.RoleMaster {
		for _, other := range a.connections {
			if other != c {
				other.role.CompareAndSwap(uint32(openflow.RoleMaster), uint32(openflow.RoleSlave))
			}
		}
	}
	if m.Role != openflow.RoleNoChange {
		c.role.Store(uint32(m.Role))
	}
	reply := &openflow.RoleReply{Role: c.currentRole(), Generation: math.MaxUint64}
	if a.hasGeneration {
		reply.Generation = a.generation
	}
	return reply, nil
}
