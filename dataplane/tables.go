package dataplane

import (
	"errors"

	"pepswitch/dataplane/internal/compiled"
	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/dataplane/internal/mactable"
	"pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

// openTables lays the tables in memory that the kernel shares, if that is wanted and can be had, and otherwise in private memory.
func (s *Switch) openTables(wantFastPath bool) (err error) {
	config := pinned.Config{MaxFlows: s.config.MaxFlows, MaxFlowsPerPort: s.config.MaxFlowsPerPort, Alone: len(s.config.CPUs) <= 1}
	s.whySlow = "it is turned off; --fastpath auto turns it on"
	if wantFastPath {
		if err = s.openSharedTables(config); err == nil {
			s.whySlow = ""
		} else {
			s.whySlow = err.Error()
		}
	}
	if s.fast == nil {
		if s.flows, err = pinned.New(config); err != nil {
			return err
		}
		s.tables, s.hosts = compiled.New(s.cft.Snapshot(), nil), mactable.New(new(mactable.Memory))
	}
	s.dft = flowtable.DFTOf(s.flows)
	return nil
}

func (s *Switch) openSharedTables(config pinned.Config) error {
	fast, err := fastpath.New(fastpath.Config{SelectSeed: s.hashSeed, IdleTimeout: s.config.IdleTimeout, Full: func(why error) {
		s.log.Warn("the kernel can hold no more of the tables: packets that need the rules added from now on go through userspace", "why", why)
	}})
	if err != nil {
		return err
	}
	hosts, err := fast.ShareHosts()
	if err != nil {
		return errors.Join(err, fast.Close())
	}
	config.Share = fast.ShareDFT
	if s.flows, err = pinned.New(config); err != nil {
		return errors.Join(err, fast.Close())
	}
	fast.SetClock(s.Now())
	s.fast, s.tables, s.hosts = fast, compiled.New(s.cft.Snapshot(), fast), mactable.New(hosts)
	return nil
}

func (s *Switch) closeTables() error {
	s.flows.Close()
	if s.fast == nil {
		return nil
	}
	s.tables.Collect(s.Now)
	return s.fast.Close()
}

// tellKernel calls do, if the switch is open and has a fast path.
func (s *Switch) tellKernel(do func(*fastpath.Path)) {
	if s.fast != nil && s.enter() {
		defer s.leave()
		do(s.fast)
	}
}

// warnOfMasks says, once, that a table has outgrown the fast path.
func (s *Switch) warnOfMasks() {
	if s.fast == nil {
		return
	}
	for table := range uint8(flowtable.NumTables) {
		masks, bit := s.tables.Masks(table), uint32(1)<<table
		if masks <= fastpath.MaxMasks {
			s.crowded &^= bit
		} else if s.crowded&bit == 0 {
			s.crowded |= bit
			s.log.Warn("a table has more masks than the kernel tries: packets that its best rules do not decide go through userspace",
				"table", table, "masks", masks, "limit", fastpath.MaxMasks)
		}
	}
}
