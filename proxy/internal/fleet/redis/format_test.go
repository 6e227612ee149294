package redis

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// The files in testdata hold what these describe. Neither may ever change: a
// new format gets a new file beside the old.

const goldenKey = "larder:shop:{8f4d5e0b5b0e0f1e}:entry:da39"

var goldenStamp = stamp{1767323045000006, 42, "NONCE"}

var memory = body.NewMemory(body.Options{ChunkSize: body.ChunkSize})

func goldenResponse() *store.Object {
	r := &store.Object{Body: memory.Copy([]byte("body")), Born: 1767323045e9, Extra: &store.Extra{Vary: "x", Variant: "\nx=1", Tags: "a\nb\n"}}
	r.Freshness = rfc9111.Freshness{Lifetime: time.Hour, IfError: time.Minute, Source: rfc9111.FromMaxAge, Audience: rfc9111.WithCookie}
	r.SetHead(&message.Response{Status: 200, Header: message.Header{{Name: "Vary", Value: "X"}}, Length: 4})
	return r
}

var goldenAnnouncement = announcement{Version: 1, ID: "ID", At: 1767323045e9, Confirm: true, Purge: purge.Purge{Soft: true, Selectors: []purge.Selector{
	{Host: "a.test", Target: "/page"}, {Prefix: "/shop/"}, {Tag: "news"},
	{
		HostPattern: regexp.MustCompile("^b"), TargetPattern: regexp.MustCompile("css$"),
		TagsPattern: regexp.MustCompile("(^|,)a(,|$)"), TypePattern: regexp.MustCompile("text"),
	},
}}}

func golden(t testing.TB, name string) []byte {
	content, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

func marshal(t *testing.T, a announcement) []byte {
	t.Helper()
	body, err := json.Marshal(a)
	if err != nil {
		t.Fatal(err)
	}
	return body
}

func describe(r *store.Object) string {
	return fmt.Sprintf("%v %d %q %q %d %+v %+v", r.Kind, r.Status, r.Head.Text(), slices.Collect(r.Body.Chunks), r.Born, r.Freshness, *r.Extra)
}

func covers(r *record, key string, o *store.Object) bool {
	return r.Purge.Covers(new(purge.Response(key, o.Tags, o.Head)))
}

func TestValueVersion1StillOpens(t *testing.T) {
	for _, value := range [][]byte{golden(t, "value.v1"), encodeValue(goldenKey, goldenStamp, goldenResponse())} {
		at, r, err := decodeValue(goldenKey, value, "", memory)
		if err != nil || at != goldenStamp || describe(r) != describe(goldenResponse()) {
			t.Errorf("decoded %v, %+v, %v", at, r, err)
		}
	}
}

// Replicas of different releases must agree on where things are.
func TestKeysOfVersion1(t *testing.T) {
	selector := &store.VariantSelector{Header: message.Header{{Name: "X", Value: "1"}}}
	got := fmt.Sprint((&Fleet{prefix: "larder:shop:"}).slots("http://a/{b}", "x", &fleet.Miss{Selector: selector, Audience: rfc9111.WithCookie}))
	if want := string(golden(t, "keys.v1")); got != want {
		t.Errorf("keys are %s, want %s", got, want)
	}
}

func TestDamagedOrMisplacedValueIsRefused(t *testing.T) {
	value := golden(t, "value.v1")
	for i := range value {
		flipped := slices.Clone(value)
		flipped[i] ^= 1
		for _, damaged := range [][]byte{flipped, value[:i]} {
			if _, _, err := decodeValue(goldenKey, damaged, "", memory); err == nil {
				t.Fatalf("damage at byte %d went unnoticed", i)
			}
		}
	}
	if _, _, err := decodeValue(goldenKey+"0", value, "", memory); err == nil {
		t.Error("a value was accepted under another key")
	}
}

func TestRecordVersion1StillOpens(t *testing.T) {
	got := marshal(t, parseRecord(goldenStamp, "", string(golden(t, "record.v1"))).announcement)
	if want := marshal(t, goldenAnnouncement); string(got) != string(want) || string(got) != string(golden(t, "record.v1")) {
		t.Errorf("read %s, want %s", got, want)
	}
}

func TestUnreadableRecordPurgesEverything(t *testing.T) {
	for _, body := range []string{"{", `{"version":2,"purge":{"selectors":[{"tag":"x"}]}}`, `{"version":1,"purge":{"selectors":[{"host_pattern":"("}]}}`} {
		if r := parseRecord(goldenStamp, "", body); r.Purge.Soft || !covers(&r, "http://any/thing", goldenResponse()) {
			t.Errorf("%s gave %+v", body, r.Purge)
		}
	}
}

func TestSelectorsThatAreNotUTF8StillCoverTheirResponses(t *testing.T) {
	r := goldenResponse()
	r.Tags = "caf\xe9\n"
	for _, sel := range []purge.Selector{{Target: "/caf\xe9"}, {Prefix: "/caf\xe9"}, {Tag: "caf\xe9"}} {
		body := marshal(t, announcement{Version: 1, Purge: purge.Purge{Selectors: purge.AppendForJSON(nil, []purge.Selector{sel})}})
		if read := parseRecord(goldenStamp, "", string(body)); !covers(&read, "http://a/caf\xe9", r) {
			t.Errorf("%s misses", body)
		}
	}
}

// FuzzValue gets past the checksum. What is then accepted must survive a round trip.
func FuzzValue(f *testing.F) {
	value := golden(f, "value.v1")
	f.Add(value[:len(value)-4])
	f.Fuzz(func(t *testing.T, content []byte) {
		at, r, err := decodeValue(goldenKey, binary.BigEndian.AppendUint32(slices.Clone(content), checksum(goldenKey, content)), "", memory)
		if err != nil {
			return
		}
		if _, again, err := decodeValue(goldenKey, encodeValue(goldenKey, at, r), "", memory); err != nil || describe(again) != describe(r) {
			t.Errorf("%s became %+v, %v", describe(r), again, err)
		}
	})
}

func FuzzRecord(f *testing.F) {
	f.Add(string(golden(f, "record.v1")))
	f.Fuzz(func(t *testing.T, body string) {
		r := parseRecord(goldenStamp, "", body)
		o := goldenResponse()
		subject := purge.Response("http://a.test/page", o.Tags, o.Head)
		if r.Purge.Covers(&subject) && !r.Purge.Covers(new(subject.WithoutPatterns())) {
			t.Error("a purge covers a response only when its patterns are run")
		}
	})
}
