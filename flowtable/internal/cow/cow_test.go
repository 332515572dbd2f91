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

func TestEveryVersionOfASparseAgreesWithAnArray(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var s Sparse[int]
		var model [256]*int
		if rapid.Bool().Draw(t, "full") {
			for b := range model {
				model[b] = new(b)
				s.Set(1, uint8(b), model[b])
			}
		}
		versions, models := []Sparse[int]{s}, [][256]*int{model}
		for owner := Owner(2); owner < 6; owner++ {
			for _, b := range rapid.SliceOf(rapid.Uint8()).Draw(t, "places") {
				model[b] = rapid.Ptr(rapid.Int(), true).Draw(t, "item")
				s.Set(owner, b, model[b])
			}
			versions, models = append(versions, s), append(models, model)
		}

		first := rapid.Uint8().Draw(t, "first")
		last := rapid.Uint8Min(first).Draw(t, "last")
		for i, s := range versions {
			var want []*int
			for b, item := range models[i] {
				if s.Get(uint8(b)) != item {
					t.Fatalf("version %d differs at %d", i, b)
				}
				if item != nil && b >= int(first) && b <= int(last) {
					want = append(want, item)
				}
			}
			if got := slices.Collect(s.Between(first, last)); !slices.Equal(got, want) {
				t.Fatalf("version %d yields %d items from %d to %d, want %d", i, len(got), first, last, len(want))
			}
		}
	})
}
