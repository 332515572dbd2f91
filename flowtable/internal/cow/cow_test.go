package cow

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// clusteredKeys share digits at every height, so that paths split and merge.
var clusteredKeys = rapid.Custom(func(t *rapid.T) (key uint64) {
	for _, shift := range []int{0, 4, 11, 33, 62} {
		key |= rapid.Uint64Range(0, 3).Draw(t, "digit") << shift
	}
	return key
})

func TestEveryVersionOfAMapAgreesWithItsModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var m Map[int]
		model := map[uint64]int{}
		var versions []Map[int]
		var models []map[uint64]int
		for owner := Owner(1); owner < 8; owner++ {
			for _, key := range rapid.SliceOf(clusteredKeys).Draw(t, "set") {
				model[key] = int(owner)
				m.Set(owner, key, int(owner))
			}
			for _, key := range append(slices.Sorted(maps.Keys(model)), clusteredKeys.Draw(t, "absent")) {
				if rapid.Bool().Draw(t, "delete") {
					delete(model, key)
					m.Delete(owner, key)
				}
			}
			versions, models = append(versions, m), append(models, maps.Clone(model))
		}

		first := clusteredKeys.Draw(t, "first")
		for i, m := range versions {
			var got []uint64
			for key, value := range m.From(first) {
				if value != models[i][key] {
					t.Fatalf("version %d yields %d for %#x, want %d", i, value, key, models[i][key])
				}
				got = append(got, key)
			}
			keys := slices.Sorted(maps.Keys(models[i]))
			start, _ := slices.BinarySearch(keys, first)
			if !slices.Equal(got, keys[start:]) || m.Empty() != (len(keys) == 0) {
				t.Fatalf("version %d has the keys %x, want %x", i, got, keys[start:])
			}
			for _, key := range append(keys, first) {
				if m.Get(key) != models[i][key] {
					t.Fatalf("version %d has %d for %#x, want %d", i, m.Get(key), key, models[i][key])
				}
			}
		}
	})
}
