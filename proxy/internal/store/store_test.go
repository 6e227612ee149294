package store

import (
	"bytes"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// variant returns an object with a body of zeros. Without a flavour it does not vary.
func variant(s *Store, target, flavour string, size int) *Object {
	o := &Object{
		Key: page{host: "a.test", target: target}.key(), Body: s.memory.Copy(make([]byte, size)), Born: s.opts.Now().UnixNano(),
		Freshness: rfc9111.Freshness{Lifetime: time.Minute, IfError: time.Minute}, Extra: &Extra{},
	}
	o.SetHead(&message.Response{Status: 200, Length: int64(size)})
	if flavour != "" {
		o.Vary, o.Variant = "flavour", page{flavour: flavour}.selector().Variant("flavour")
	}
	return o
}

func find(s *Store, target, flavour string) *Object {
	p := page{host: "a.test", target: target, flavour: flavour}
	o, _ := s.good.get(p.key(), p.selector(), s.opts.Now())
	return o
}

// request is a look-up, with a Put on a miss. It reports whether it hit.
func request(s *Store, target, flavour string, size int) bool {
	o := find(s, target, flavour)
	if o == nil {
		put(s, variant(s, target, flavour, size).Compact(), s.log.Position())
	}
	o.Release()
	return o != nil
}

func read(t *testing.T, o *Object, start, length int) []byte {
	t.Helper()
	r := o.Open(rfc9111.Span{Start: int64(start), Length: int64(length)})
	defer r.Close()
	content, err := io.ReadAll(r)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

const hotPages, hotSize = 70, 40 << 10

// hotStore returns a store of 4 MiB that is full, mostly of popular pages.
func hotStore() *Store {
	s := newStore(4<<20, new(clock).now)
	for range 4 {
		hotHits(s)
	}
	for i := range 100 {
		request(s, fmt.Sprint("/cold", i), "", hotSize)
	}
	return s
}

func hotHits(s *Store) (hits int) {
	for i := range hotPages {
		if request(s, fmt.Sprint("/hot", i), "", hotSize) {
			hits++
		}
	}
	return hits
}

// Each store has hash seeds of its own. With about one in 200, a one-off shares the
// sketch's counters of popular keys, and displaces one object.
func TestOneOffVariantsDisplaceNeitherHotPagesNorThePopularVariant(t *testing.T) {
	const stores = 7
	spoilt := 0
	for range stores {
		s := hotStore()
		for range 5 {
			request(s, "/varied", "popular", 60<<10)
		}
		for i := range 200 {
			request(s, "/varied", fmt.Sprint(i), 60<<10)
		}
		if popular, hits := request(s, "/varied", "popular", 60<<10), hotHits(s); !popular || hits < hotPages {
			spoilt++
			t.Logf("%d of %d hot pages are left; the popular variant: %v", hits, hotPages, popular)
		}
	}
	if spoilt > 2 {
		t.Errorf("%d of %d stores lost something", spoilt, stores)
	}
}

func TestVariantThatKeepsMissingGainsAdmission(t *testing.T) {
	const size = 800 << 10
	for name, attempt := range map[string]func(*Store) bool{
		"by Put": func(s *Store) bool { return request(s, "/varied", "a", size) },
		"before its body arrives": func(s *Store) bool {
			find(s, "/varied", "a")
			return s.Admits(variant(s, "/varied", "a", 0), size)
		},
	} {
		s, attempts := hotStore(), 1
		for attempts <= 8 && !attempt(s) {
			attempts++
		}
		if attempts == 1 || attempts > 8 {
			t.Errorf("%s: it took %d attempts", name, attempts)
		}
	}
}

func TestAdmissionOfALargeBodyEvictsNothing(t *testing.T) {
	s := hotStore()
	large, before := variant(s, "/large", "", 0), s.Stats()
	if s.Admits(large, 1<<20) || !s.Admits(large, 100<<10) {
		t.Error("want a one-off of 1 MiB refused, and one of 100 KiB admitted")
	}
	for range 15 {
		find(s, "/large", "")
	}
	if !s.Admits(large, 1<<20) || s.Stats().Entries != before.Entries {
		t.Errorf("want it admitted once it is popular, and %d entries, not %d", before.Entries, s.Stats().Entries)
	}
}

type admitsAll struct{ body.Owner }

func (admitsAll) Admits(int64) bool { return true }

func TestLargeBodiesInFlightLeaveRoomForSmallerOnes(t *testing.T) {
	s := hotStore()
	expect := func(length int64) vocab.Reason {
		var spool body.Spool
		spool.Start(s.memory, 1<<20, admitsAll{})
		return spool.Expect(length)
	}
	var accepted int
	for range 10 {
		if expect(300<<10) == vocab.None {
			accepted++
		}
	}
	if small := expect(100 << 10); accepted != 2 || small != vocab.None || s.memory.Promised() > s.opts.Budget/4 {
		t.Errorf("%d large bodies and %q for a small one, with %d bytes promised", accepted, small, s.memory.Promised())
	}
}

func TestPinKeepsABodyAndItsFormsThroughAPurge(t *testing.T) {
	s := newStore(4<<20, new(clock).now)
	content := bytes.Repeat([]byte("0123456789"), 20_000)
	o := variant(s, "/", "", 0)
	o.Body = s.memory.Copy(content)
	put(s, o, s.log.Position())
	e := s.AddEncoded(o, "gzip", content[:150_000])
	e.Form.Release()

	pinned := find(s, "/", "")
	s.Purge(purge.Everything())
	encoded, _ := pinned.Encoding("gzip")
	if !bytes.Equal(read(t, pinned, 65_000, 70_000), content[65_000:135_000]) || !bytes.Equal(read(t, encoded.Form, 0, 150_000), content[:150_000]) {
		t.Error("a body changed while it was pinned")
	}
	if inFlight := s.Stats().InFlight; inFlight < 350_000 {
		t.Errorf("only %d bytes are charged", inFlight)
	}
	pinned.Release()
	if stats := s.Stats(); stats.InFlight+stats.Bytes != 0 {
		t.Errorf("left over: %+v", stats)
	}
}

func TestDirectoryKeepsVariantsInOrderAsItResizes(t *testing.T) {
	c := new(clock)
	s := newStore(1<<30, c.now)
	for _, vary := range []string{"older", "newer"} {
		o := variant(s, "/", "", 0)
		o.Vary = vary
		put(s, o, s.log.Position())
	}
	for _, step := range []func(){
		func() { restock(s, 0, 20_000) },
		func() { s.Purge(purge.Purge{Selectors: []purge.Selector{{Prefix: "/shop/"}}}) },
	} {
		step()
		if find(s, "/", "").Vary != "newer" {
			t.Error("an older variant hides a newer one")
		}
	}
	if buckets := len(s.good.shards[0].buckets); buckets > 2*minBuckets {
		t.Errorf("an emptied shard keeps %d buckets", buckets)
	}
}
