package flowtable

import (
	"errors"
	"fmt"
	"slices"
)

// meterFlagNames has the name of each bit of MeterFlags.
var meterFlagNames = []string{"kbps", "pktps", "burst", "stats"}

var bandTypes = map[string]BandType{"drop": BandDrop, "dscp_remark": BandRemark}

// ParseMeter reads and validates one meter in the syntax of ovs-ofctl add-meter, such as
//
//	meter=1,kbps,burst,bands=type=drop,rate=10000,burst_size=1000
func ParseMeter(text string) (Meter, error) {
	var m Meter
	err := m.read(newScanner(text))
	return m, err
}

// read adds the terms of s to m, which may have been begun on an earlier line.
func (m *Meter) read(s *scanner) error {
	if err := s.each(m.readTerm); err != nil {
		return err
	}
	return m.Validate()
}

func (m *Meter) readTerm(t term) error {
	if bit := slices.Index(meterFlagNames, t.key); bit >= 0 {
		m.Flags |= 1 << bit
		return t.noValue()
	}
	switch t.key {
	case "meter":
		if m.ID != 0 {
			return errors.New("meter is given twice")
		}
		return readNumber(t, &m.ID)
	case "bands", "band":
		return nil
	case "type":
		bandType, ok := bandTypes[t.value]
		if !ok {
			return fmt.Errorf("band type %s is neither drop nor dscp_remark", excerpt(t.value))
		}
		if m.Bands = append(m.Bands, Band{Type: bandType}); len(m.Bands) > MaxBands {
			return m.Validate()
		}
		return nil
	case "rate", "burst_size", "prec_level":
		return m.readBandTerm(t)
	}
	return fmt.Errorf("a meter has no setting %s", excerpt(t.key))
}

func (m *Meter) readBandTerm(t term) error {
	if len(m.Bands) == 0 {
		return fmt.Errorf("%s must follow the type of its band, as in bands=type=drop,rate=1000", t.key)
	}
	band := &m.Bands[len(m.Bands)-1]
	switch {
	case t.key == "rate" && band.Rate != 0:
		return errors.New("rate is given twice; each band begins with its type")
	case t.key == "rate":
		return readNumber(t, &band.Rate)
	case t.key == "burst_size" && m.Flags&MeterBurst == 0:
		return errors.New("burst_size needs the flag burst before the bands")
	case t.key == "burst_size":
		return readNumber(t, &band.Burst)
	case band.Type != BandRemark:
		return errors.New("only a dscp_remark band has a prec_level")
	}
	return readNumber(t, &band.PrecLevel)
}

// String returns the meter as ParseMeter reads it.
func (m *Meter) String() string {
	var l termList
	l.addf("meter=%d", m.ID)
	flags := m.Flags
	if flags&MeterPackets == 0 {
		flags |= MeterKbps
	}
	for bit, name := range meterFlagNames {
		if flags>>bit&1 != 0 {
			l.add(name)
		}
	}
	opening := "bands="
	for i := range m.Bands {
		band := &m.Bands[i]
		name := "drop"
		if band.Type == BandRemark {
			name = "dscp_remark"
		}
		l.addf("%stype=%s,rate=%d", opening, name, band.Rate)
		opening = ""
		if m.Flags&MeterBurst != 0 {
			l.addf("burst_size=%d", band.Burst)
		}
		if band.Type == BandRemark {
			l.addf("prec_level=%d", band.PrecLevel)
		}
	}
	return string(l)
}
