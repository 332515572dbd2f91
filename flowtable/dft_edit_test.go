package flowtable

import (
	"testing"

	"pepswitch/internal/pinned"
)

func TestAFilterForAnotherProtocolSparesTheDFTAScan(t *testing.T) {
	d, key := newTestDFT(t, DFTConfig{MaxFlows: 1}), numberedKey(0, 1)
	d.Insert(&key, InsertFlow{}, 0, outputTo(2), 60, 0)
	for ethType, want := range map[uint64]bool{typeIPv4: true, typeIPv6: true, typeMPLS: false, typeARP: false} {
		var filter Filter
		mustSucceed(t, filter.Match.Set(EthType, Value{Lo: ethType}))
		scanned := false
		d.scan(&filter, func(pinned.Flow) {}, func() bool { scanned = true; return true })
		if scanned != want {
			t.Errorf("type %#x: scanned is %v", ethType, scanned)
		}
	}
}
