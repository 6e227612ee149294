package index

import (
	"slices"
	"sync"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

type object struct {
	postings []Posting[object]
}

// writer is a lock that makes a change whenever it is released.
type writer func()

func (writer) Lock()     {}
func (w writer) Unlock() { w() }

func TestObjectThatIsReplacedBetweenBatchesIsNotMissed(t *testing.T) {
	const n, tags = 2 * batchSize, purge.Tags("t\n")
	x, stored := NewTags[object](), make([]*object, n)
	store := func(number int) {
		o := new(object)
		o.postings = x.Add(o, tags)
		if old := stored[number]; old != nil {
			x.Remove(tags, old.postings)
		}
		stored[number] = o
	}
	storeAll := func() {
		for number := range n {
			store(number)
		}
	}
	storeAll()
	want := slices.Clone(stored[:batchSize])
	found, interrupted := x.Find("t", writer(sync.OnceFunc(storeAll)))
	want = append(want, stored...)
	if !interrupted || !slices.Equal(found, want) {
		t.Errorf("%d objects were found, want one batch of the old and all %d new ones", len(found), n)
	}
	if x.Len() != n {
		t.Errorf("%d postings are left for %d objects", x.Len(), n)
	}
}
