package advice

import (
	"bytes"
	"cmp"
	"hash/maphash"
	"math"
	"slices"
)

// maxRanked is how many names a ranking holds.
const maxRanked = 128

// ranking counts the most frequent names in bounded memory, by the Space-Saving
// algorithm of Metwally, Agrawal and El Abbadi. The zero value is empty.
type ranking struct {
	items   []ranked
	digests []uint64 // of their names
}

type ranked struct {
	name      []byte  // reused by the next name in this place, so that counting allocates nothing
	count     float64 // since it took its place
	inherited float64 // the rank of the name whose place it took
	samples   int     // how many times it was added, whatever the weight
	// marked is a second count. For a page it is the requests that the cache answered, and
	// for a parameter or a field, those whose content changed with its value.
	marked float64
}

var nameSeed = maphash.MakeSeed()

// add counts a name, of which it keeps a copy. The result is valid until the next call.
func (r *ranking) add(name string, weight float64) *ranked {
	digest := maphash.String(nameSeed, name)
	i := slices.Index(r.digests, digest)
	if i < 0 {
		i = r.makeRoom()
		r.digests[i], r.items[i].name = digest, append(r.items[i].name[:0], name...)
	}
	item := &r.items[i]
	item.count += weight
	item.samples++
	return item
}

func (r *ranking) has(name string) bool {
	return slices.Contains(r.digests, maphash.String(nameSeed, name))
}

// makeRoom returns the index of an item without counts.
func (r *ranking) makeRoom() (least int) {
	if len(r.items) < maxRanked {
		r.items, r.digests = append(r.items, ranked{}), append(r.digests, 0)
		return len(r.items) - 1
	}
	lowest := math.Inf(1)
	for i := range r.items {
		if rank := r.items[i].count + r.items[i].inherited; rank < lowest {
			least, lowest = i, rank
		}
	}
	r.items[least] = ranked{name: r.items[least].name, inherited: lowest}
	return least
}

func (r *ranking) halve() {
	for i := range r.items {
		item := &r.items[i]
		item.count, item.inherited, item.marked = item.count/2, item.inherited/2, item.marked/2
	}
}

// top returns up to n items that keep accepts, the most frequent first. keep may be nil.
// Their names are valid until the next add.
func (r *ranking) top(n int, keep func(ranked) bool) []ranked {
	items := slices.DeleteFunc(slices.Clone(r.items), func(item ranked) bool { return item.count < 0.5 || keep != nil && !keep(item) })
	slices.SortFunc(items, func(a, b ranked) int { return cmp.Or(cmp.Compare(b.count, a.count), bytes.Compare(a.name, b.name)) })
	return items[:min(len(items), n)]
}
