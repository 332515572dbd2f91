package linkstate

import "time"

const (
	// quietFor is how long a link may give no sign of life before it is probed.
	quietFor = 1200 * time.Millisecond
	// A busy link needs no LLDP to prove that it works, but it gets some in case it now leads elsewhere.
	reprobeAfter = 10 * time.Second
	// searchEvery is the time between probes of a port that leads nowhere.
	searchEvery = time.Second
	// checkEvery is the time between probes of a link that has lost one.
	checkEvery = 150 * time.Millisecond
	// strikesToFail is how many probes in a row must be proved lost.
	strikesToFail = 5
)

// Prober acts for the database.
type Prober interface {
	// Probe sends LLDP from a port.
	Probe(*Port)
	// Audit waits until the port's switch has sent that frame, then has the counters of Peer's switch given to
	// Count, or its own if Peer is on a router, and calls done. It never calls done if either switch fails to answer.
	Audit(p *Port, done func())

	LinkFound(*Port)
	LinksLost([]*Port)
}

// watch decides whether a link has fallen silent. Time alone never condemns one. A strike needs both switches to
// have answered, which an overloaded one does not, and the far end to have received no frame of any kind, which
// rules out a full queue.
type watch struct {
	heard, probed time.Time
	unanswered    bool
	strikes       int
	// audit identifies the one that is under way, if any.
	audit *int
}

func (w *watch) vouch(now time.Time) { *w = watch{heard: now, probed: w.probed} }

func (d *Database) probe(p *Port, now time.Time) {
	p.probed, p.unanswered = now, true
	d.prober.Probe(p)
}

// Tick sends the probes that are due.
func (d *Database) Tick(now time.Time) {
	for _, p := range d.Ports() {
		switch sinceProbe := now.Sub(p.probed); {
		case !p.enabled || p.OnRouter || p.audit != nil:
		case !p.alive:
			if sinceProbe >= searchEvery {
				d.probe(p, now)
			}
		case !p.unanswered:
			if now.Sub(p.heard) >= quietFor || sinceProbe >= reprobeAfter {
				d.probe(p, now)
			}
		case sinceProbe >= checkEvery:
			d.check(p, now)
		}
	}
}

func (d *Database) check(p *Port, now time.Time) {
	d.probe(p, now)
	audit := new(int)
	p.audit = audit
	d.prober.Audit(p, func() {
		if p.audit != audit {
			return
		}
		p.audit = nil
		if p.strikes++; p.strikes == strikesToFail {
			d.Lose(p)
		}
	})
}
