package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

var goldenTime = time.Date(2026, 1, 2, 3, 4, 5, 6, time.UTC)

// goldenResponses is what testdata/snapshot.v1 holds. Neither may ever change:
// a new format gets a new file beside it.
func goldenResponses(s *Store) map[string]*Object {
	plain := &Object{Body: s.memory.Copy([]byte("plain")), Born: goldenTime.UnixNano(), Extra: &Extra{}}
	plain.Freshness = rfc9111.Freshness{Lifetime: time.Minute, Source: rfc9111.FromDefaultTTL}
	plain.SetHead(&message.Response{Status: 404, Length: 5})
	full := &Object{Body: s.memory.Copy([]byte("\x00\xffbinary")), Born: goldenTime.Add(-time.Hour).UnixNano(), Extra: &Extra{
		Vary: "accept-language", Variant: "\naccept-language=de,en;q=0.5", Alias: "\naccept-language=de",
		Tags: "a\nb c\n", Trailer: message.Header{{Name: "X-Sum", Value: "1"}},
	}}
	full.Freshness = rfc9111.Freshness{
		Lifetime: 2 * time.Hour, WhileRevalidate: time.Second, IfError: time.Minute,
		Source: rfc9111.FromSMaxAge, Audience: rfc9111.Authorized, Validated: true,
	}
	full.SetHead(&message.Response{Status: 200, Phrase: "Fine", Header: message.Header{{Name: "etag", Value: `"a"`}}, Length: 8})
	plain.Key, full.Key = "http://a/plain", "https://b/full?q\nrule=1"
	return map[string]*Object{plain.Key: plain, full.Key: full}
}

func goldenStore() *Store { return newStore(1<<20, func() time.Time { return goldenTime }) }

var goldenLabel = Label{Identity: "upstream=http://app:80", Position: "1-2 NONCE"}

func storedFields(r *Object) string {
	return fmt.Sprintf("%v %d %q %q %d %+v %+v", r.Kind, r.Status, r.Head.Text(), slices.Collect(r.Body.Chunks), r.Born, r.Freshness, *r.Clone().Extra)
}

func expectGolden(t *testing.T, file []byte) {
	t.Helper()
	snap, err := OpenSnapshot(bytes.NewReader(file), int64(len(file)))
	if err != nil || snap.Label != goldenLabel {
		t.Fatalf("opened %+v, %v", snap, err)
	}
	s := goldenStore()
	want := goldenResponses(s)
	for r := range snap.Objects(s) {
		key := r.Key
		if want[key] == nil || storedFields(r) != storedFields(want[key]) {
			t.Fatalf("%q is %s", key, storedFields(r))
		}
		delete(want, key)
	}
	if len(want) > 0 || snap.Err != nil {
		t.Errorf("missing %v: %v", want, snap.Err)
	}
}

func writeGolden(t testing.TB) []byte {
	s := goldenStore()
	for _, r := range goldenResponses(s) {
		put(s, r, s.log.Position())
	}
	var file bytes.Buffer
	if _, err := s.writeSnapshot(&file, goldenLabel); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestSnapshotRoundTrip(t *testing.T) { expectGolden(t, writeGolden(t)) }

func TestSnapshotVersion1StillOpens(t *testing.T) {
	file, err := os.ReadFile("testdata/snapshot.v1")
	if err != nil {
		t.Fatal(err)
	}
	expectGolden(t, file)
}

// testdata/snapshot.v2 holds a body of 25 bytes in slices of 10: the first, and the end of the second.
func TestSnapshotVersion2StillOpens(t *testing.T) {
	s := goldenStore()
	head := goldenResponses(s)["http://a/plain"]
	head.Body, head.Slices = s.memory.Copy(nil), &Slices{Generation: 7, Length: 25, Size: 10}
	head.SetHead(&message.Response{Status: 200, Length: 25})
	put(s, head.Pin(), s.log.Position())
	s.Sliced(head).Put(0, s.memory.Copy([]byte("0123456789")))
	s.Sliced(head).Put(17, s.memory.Copy([]byte("hij")))
	var written bytes.Buffer
	_, writeErr := s.writeSnapshot(&written, goldenLabel)
	golden, readErr := os.ReadFile("testdata/snapshot.v2")
	if writeErr != nil || readErr != nil {
		t.Fatal(writeErr, readErr)
	}
	for _, file := range [][]byte{written.Bytes(), golden} {
		s := goldenStore()
		snap, err := OpenSnapshot(bytes.NewReader(file), int64(len(file)))
		if err != nil {
			t.Fatal(err)
		}
		for o := range snap.Objects(s) {
			s.Restore(o, s.log.Position())
		}
		o, _ := s.good.get(head.Key, new(VariantSelector), goldenTime)
		first, _ := io.ReadAll(s.Sliced(o).Open(2))
		second, _ := io.ReadAll(s.Sliced(o).Open(17))
		if o.Length() != 25 || string(first) != "23456789" || string(second) != "hij" || s.Sliced(o).Open(16) != nil || snap.Err != nil {
			t.Errorf("%d bytes, with %q and %q: %v", o.Length(), first, second, snap.Err)
		}
	}
}

func TestSnapshotKeepsLargeBodiesAndTheOrderOfVariants(t *testing.T) {
	c := new(clock)
	before, after := newStore(1<<20, c.now), newStore(1<<20, c.now)
	older := variant(before, "/", "a", len(zeros))
	c.nanos.Add(1)
	newer := variant(before, "/", "", len(zeros))
	newer.Vary = "other" // so that a request for flavour a selects both
	put(before, older, before.log.Position())
	for range 5 { // the hotter is written first
		find(before, "/", "a").Release()
	}
	put(before, newer, before.log.Position())

	for _, order := range [][]*Object{{older, newer}, {newer, older}} {
		s := newStore(1<<20, c.now)
		for _, o := range order {
			s.Restore(o.Clone(), s.log.Position())
		}
		if got := find(s, "/", "a"); got.Born != newer.Born {
			t.Error("an older variant hides a newer one")
		}
	}

	var file bytes.Buffer
	if _, err := before.writeSnapshot(&file, Label{}); err != nil {
		t.Fatal(err)
	}
	snap, err := OpenSnapshot(bytes.NewReader(file.Bytes()), int64(file.Len()))
	if err != nil {
		t.Fatal(err)
	}
	for o := range snap.Objects(after) {
		after.Restore(o, after.log.Position())
	}
	if got := find(after, "/", "a"); after.Stats().Entries != 2 || !bytes.Equal(read(t, got, 0, len(zeros)), zeros[:]) {
		t.Errorf("restored %+v, or the wrong body", after.Stats())
	}
}

func TestAnyDamageToASnapshotIsNoticed(t *testing.T) {
	file := writeGolden(t)
	for i := range file {
		flipped := slices.Clone(file)
		flipped[i] ^= 0x10
		for _, damaged := range [][]byte{flipped, file[:i]} {
			if _, err := OpenSnapshot(bytes.NewReader(damaged), int64(len(damaged))); err == nil {
				t.Fatalf("damage at byte %d went unnoticed", i)
			}
		}
	}
}

// FuzzSnapshot gets past the checksum. Whatever is then read must be a well-framed
// response, and must leave the store empty when it is purged.
func FuzzSnapshot(f *testing.F) {
	golden := writeGolden(f)
	f.Add(golden[:len(golden)-crc32.Size])
	f.Fuzz(func(t *testing.T, content []byte) {
		file := binary.BigEndian.AppendUint32(slices.Clone(content), crc32.Checksum(content, Castagnoli))
		snap, err := OpenSnapshot(bytes.NewReader(file), int64(len(file)))
		if err != nil {
			return
		}
		s := goldenStore()
		for r := range snap.Objects(s) {
			if res := r.Head.Response(); res.Length != r.Body.Len() && !message.Bodiless(res.Status) {
				t.Fatalf("a head that does not frame its body: %q", r.Head.Text())
			}
			s.Restore(r, s.log.Position())
		}
		s.Purge(purge.Everything())
		if s.Stats().Bytes+s.Stats().InFlight != 0 {
			t.Errorf("left over: %+v", s.Stats())
		}
	})
}
