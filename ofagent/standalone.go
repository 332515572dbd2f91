package ofagent

import (
	"slices"

	"pepswitch/dataplane"
)

// followControllers gives a standalone switch the fallback that suits its connections. The caller holds a.mu.
func (a *Agent) followControllers() {
	if !a.config.Standalone {
		return
	}
	fallback := dataplane.NormalForAll // A lost controller's rules send it what it no longer answers.
	if len(a.dialers) == 0 {
		fallback = dataplane.NormalOnMiss
	} else if slices.ContainsFunc(a.dialers, a.isConnected) {
		fallback = dataplane.NoFallback
	}
	if fallback == dataplane.NormalForAll && a.sw.Fallback() == dataplane.NoFallback && a.ctx.Err() == nil {
		a.log.Log(a.ctx, a.warningLevel(), "no controller is connected: the switch passes over its rules, and forwards as NORMAL")
	}
	a.sw.SetFallback(fallback)
}

func (a *Agent) isConnected(d *dialer) bool {
	return slices.ContainsFunc(a.connections, func(c *connection) bool { return c.target == d.target })
}
