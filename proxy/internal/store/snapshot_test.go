package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

var goldenTime = time.Date(2026, 1, 2, 3, 4, 5, 6, time.UTC)

// goldenResponses is what testdata/snapshot.v1 holds. Neither may ever change:
// a new format gets a new file beside it.
func goldenResponses() map[string]*Response {
	plain := &Response{Body: []byte("plain"), Born: goldenTime.UnixNano(), Extra: &Extra{}}
	plain.Freshness = rfc9111.Freshness{Lifetime: time.Minute, Source: rfc9111.FromDefaultTTL}
	plain.SetHead(&message.Response{Status: 404, Length: 5})
	full := &Response{Body: []byte("\x00\xffbinary"), Born: goldenTime.Add(-time.Hour).UnixNano(), Extra: &Extra{
		Vary: "accept-language", Variant: "\naccept-language=de,en;q=0.5", Alias: "\naccept-language=de",
		Tags: "a\nb c\n", Trailer: message.Header{{Name: "X-Sum", Value: "1"}},
	}}
	full.Freshness = rfc9111.Freshness{
		Lifetime: 2 * time.Hour, WhileRevalidate: time.Second, IfError: time.Minute,
		Source: rfc9111.FromSMaxAge, Audience: rfc9111.Authorized, Validated: true,
	}
	full.SetHead(&message.Response{Status: 200, Phrase: "Fine", Header: message.Header{{Name: "etag", Value: `"a"`}}, Length: 8})
	return map[string]*Response{"http://a/plain": plain, "https://b/full?q\nrule=1": full}
}

var goldenLabel = Label{Identity: "upstream=http://app:80", Position: "1-2 NONCE"}

func storedFields(r *Response) string {
	return fmt.Sprintf("%v %d %q %q %d %+v %+v", r.Kind, r.Status, r.Head, r.Body, r.Born, r.Freshness, *r.Clone().Extra)
}

func expectGolden(t *testing.T, file []byte) {
	t.Helper()
	snap, err := OpenSnapshot(bytes.NewReader(file), int64(len(file)))
	if err != nil || snap.Label != goldenLabel {
		t.Fatalf("opened %+v, %v", snap, err)
	}
	want := goldenResponses()
	for key, r := range snap.Entries(1 << 20) {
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
	s := New(1<<20, 1<<20, func() time.Time { return goldenTime })
	for key, r := range goldenResponses() {
		s.Put(key, r, s.Mark())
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
		s := New(1<<20, 1<<20, func() time.Time { return goldenTime })
		for key, r := range snap.Entries(1 << 20) {
			if res := r.Message(); res.Length != int64(len(r.Body)) && !message.Bodiless(res.Status) {
				t.Fatalf("a head that does not frame its body: %q", r.Head)
			}
			s.Restore(key, s.Adopt(r), s.Mark())
		}
		if s.Purge(Purge{Selectors: []Selector{{}}}); s.Stats().Bytes != 0 {
			t.Errorf("left over: %+v", s.Stats())
		}
	})
}
