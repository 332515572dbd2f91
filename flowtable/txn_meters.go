package flowtable

import "slices"

// Meter returns the meter with this id as the Txn has left it so far, or nil.
func (tx *Txn) Meter(id uint32) *Meter { return tx.view.Meter(id) }

// AddMeter installs a copy of m.
func (tx *Txn) AddMeter(m Meter) error {
	if err := m.Validate(); err != nil {
		return err
	}
	if tx.Meter(m.ID) != nil {
		return refuse(MeterExists, "meter %d exists already", m.ID)
	}
	if tx.view.meterCount >= MaxMeters {
		return refuse(OutOfMeters, "the switch has reached its limit of %d meters", MaxMeters)
	}
	m.counts, m.created = new(counters), tx.now
	tx.draft().meterCount++
	tx.putMeter(&m)
	return nil
}

// ModifyMeter replaces a meter's flags and bands. The bands start afresh.
func (tx *Txn) ModifyMeter(m Meter) error {
	if err := m.Validate(); err != nil {
		return err
	}
	old := tx.Meter(m.ID)
	if old == nil {
		return refuse(UnknownMeter, "there is no meter %d", m.ID)
	}
	m.counts, m.created = old.counts, old.created
	tx.putMeter(&m)
	return nil
}

func (tx *Txn) putMeter(m *Meter) {
	m.start()
	s := tx.draft()
	s.meters.Set(tx.owner, uint64(m.ID), m)
}

// DeleteMeter removes a meter, if it exists, or AllMeters, with the rules that use them.
func (tx *Txn) DeleteMeter(id uint32) error {
	switch {
	case id == AllMeters:
		for _, m := range slices.Collect(tx.view.Meters()) {
			tx.dropMeter(m.ID)
		}
	case id == 0 || id > MaxMeterID:
		return refuse(InvalidMeter, "%d is not a meter id: they are 1 to %d", id, MaxMeterID)
	case tx.Meter(id) != nil:
		tx.dropMeter(id)
	}
	return nil
}

func (tx *Txn) dropMeter(id uint32) {
	s := tx.draft()
	tx.remove(RemovedMeter, slices.Collect(s.byMeter.Get(uint64(id)).all())...)
	s.meters.Delete(tx.owner, uint64(id))
	s.meterCount--
	tx.change.DeletedMeters = append(tx.change.DeletedMeters, id)
}
