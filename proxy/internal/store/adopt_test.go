package store

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
	"github.com/larder-cache/larder/proxy/internal/store/disk/disktest"
)

// withoutRules takes the rule out of every key, and drops what the rule "unsafe" has stored.
func withoutRules(string) (string, func(string) string, bool) {
	return "without rules", func(key string) string {
		url, rule, _ := strings.Cut(key, "\nrule=")
		if rule == "unsafe" {
			return ""
		}
		return url
	}, true
}

// text is a response whose content tells it from others.
type text struct {
	path, rule, flavour, content string
	age, lifetime                time.Duration // zero for a lifetime of an hour
}

func (x text) put(s *Store) {
	o := variant(s, x.path, x.flavour, 0)
	o.Key, o.Body, o.Tags = "http://a.test"+x.path, s.memory.Copy([]byte(x.content)), purge.Tags(x.content+"\n")
	if x.rule != "" {
		o.Key += "\nrule=" + x.rule
	}
	o.Born, o.Freshness = o.Born-int64(x.age), rfc9111.Freshness{Lifetime: time.Hour}
	if x.lifetime > 0 {
		o.Lifetime = x.lifetime
	}
	o.SetHead(&message.Response{Status: 200, Length: o.Body.Len()})
	if !strings.HasPrefix(x.path, "/sliced") {
		put(s, o, s.log.Position())
		return
	}
	slice := o.Body
	o.Body, o.Slices = s.memory.Copy(nil), s.NewSlices(slice.Len(), 0)
	s.Put(o, s.log.Position(), nil)
	s.Sliced(o).Put(0, slice)
}

// expectContent checks what a request gets from either tier. It is empty for a miss.
func expectContent(t *testing.T, s *Store, path, flavour, want string) {
	t.Helper()
	var got []byte
	if o := findInEitherTier(s, "http://a.test"+path, page{flavour: flavour}.selector()); o != nil && o.Slices != nil {
		slice := s.Sliced(o).Open(0)
		defer slice.Close()
		got, _ = io.ReadAll(slice)
	} else if o != nil {
		got = read(t, o, 0, int(o.Length()))
	}
	if string(got) != want {
		t.Errorf("%s %s is %q, want %q", path, flavour, got, want)
	}
}

func findInEitherTier(s *Store, key string, v *VariantSelector) *Object {
	return s.Find(&Query{Key: key, Selector: v, Now: s.opts.Now(), Caller: patient{}}).Object
}

// patient is a caller that waits for the disk.
type patient struct{}

func (patient) WillWait() context.Context { return context.Background() }

// reopenSnapshot returns a store with the responses of a snapshot, less their rules.
func reopenSnapshot(t *testing.T, s *Store, file []byte) *Store {
	snap, err := OpenSnapshot(bytes.NewReader(file), int64(len(file)))
	if err == nil {
		err = snap.Adopt(withoutRules)
	}
	if err != nil {
		t.Fatal(err)
	}
	for o := range snap.Objects(s) {
		s.Restore(o, s.log.Position())
	}
	if snap.Err != nil {
		t.Fatal(snap.Err)
	}
	return s
}

func TestGoldenFilesAreFoundUnderNewKeys(t *testing.T) {
	dir := t.TempDir()
	file, err := os.ReadFile("testdata/snapshot.v1")
	if err != nil || os.CopyFS(dir, os.DirFS("testdata/disk.v1")) != nil {
		t.Fatal("cannot read the golden files")
	}
	selector := &VariantSelector{Header: message.Header{{Name: "Accept-Language", Value: "de,en;q=0.5"}}}
	for _, s := range []*Store{reopenSnapshot(t, goldenStore(), file), withAdoptedDisk(t, goldenStore(), dirfs.At(dir), withoutRules)} {
		for stored, want := range goldenResponses(s) {
			key, _, _ := strings.Cut(stored, "\n")
			if got := findInEitherTier(s, key, selector); got == nil || got.Key != key || storedFields(got) != storedFields(want) {
				t.Errorf("%q is %+v", key, got)
			}
			if key != stored && findInEitherTier(s, stored, selector) != nil {
				t.Errorf("%q is still found", stored)
			}
		}
	}
}

func TestNewerResponseWinsWhenKeysBecomeOne(t *testing.T) {
	stored := []text{
		{path: "/a", rule: "1", content: "old", age: time.Minute},
		{path: "/a", rule: "2", content: "new"},
		{path: "/a", content: "older", age: 2 * time.Minute},
		{path: "/b", rule: "1", content: "old", age: time.Minute},
		{path: "/b", content: "new"},
		{path: "/varies", rule: "1", flavour: "x", content: "old x", age: time.Minute},
		{path: "/varies", rule: "1", flavour: "y", content: "only y", age: time.Minute},
		{path: "/varies", rule: "2", flavour: "x", content: "new x"},
		{path: "/began-to-vary", rule: "1", content: "old", age: time.Minute},
		{path: "/began-to-vary", rule: "2", flavour: "x", content: "new x"},
		{path: "/sliced", rule: "1", content: "old", age: time.Minute},
		{path: "/sliced", rule: "2", content: "new"},
		{path: "/expired", rule: "1", content: "old", age: time.Minute},
		{path: "/expired", rule: "2", content: "new", lifetime: time.Second},
		{path: "/dropped", rule: "unsafe", content: "secret"},
	}
	synctest.Test(t, func(t *testing.T) {
		random := rand.New(rand.NewPCG(1, 1))
		for range 20 {
			files := disktest.New()
			before := withDisk(t, newStore(1<<20, time.Now), files)
			for _, i := range random.Perm(len(stored)) {
				stored[i].put(before)
			}
			var snapshot bytes.Buffer
			if _, err := before.writeSnapshot(&snapshot, goldenLabel); err != nil {
				t.Fatal(err)
			}
			before.Close()
			time.Sleep(5 * time.Second)
			fromDisk := withAdoptedDisk(t, newStore(1<<20, time.Now), files, withoutRules)
			if stats := fromDisk.disk.Stats(); stats.Entries != 6 || stats.Slices != 1 {
				t.Errorf("the disk has %+v", stats)
			}
			for _, s := range []*Store{fromDisk, reopenSnapshot(t, newStore(1<<20, time.Now), snapshot.Bytes())} {
				for _, want := range [][3]string{
					{"/a", "", "new"}, {"/b", "", "new"}, {"/sliced", "", "new"}, {"/expired", "", ""}, {"/dropped", "", ""},
					{"/varies", "x", "new x"}, {"/varies", "y", "only y"}, {"/began-to-vary", "x", "new x"}, {"/began-to-vary", "y", ""},
				} {
					expectContent(t, s, want[0], want[1], want[2])
				}
			}
		}
	})
}

func TestRenamedRecordsAreLikeOthersThroughPowerCuts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files, random := disktest.New(), rand.New(rand.NewPCG(1, 1))
		s := withDisk(t, newStore(1<<20, time.Now), files)
		gone := []string{"/removed", "/by-url", "/by-tag", "/sliced-by-prefix"}
		for _, path := range append([]string{"/kept", "/replaced", "/sliced", "/sliced-replaced"}, gone...) {
			text{path: path, rule: "1", content: path}.put(s)
			text{path: path, rule: "2", content: "hidden", age: time.Minute}.put(s)
		}
		s.Close()

		var labels []string
		start := func() {
			s = withAdoptedDisk(t, newStore(1<<20, time.Now), files, func(stored string) (string, func(string) string, bool) {
				labels = append(labels, stored)
				return withoutRules(stored)
			})
		}
		start()
		listed := s.Page(purge.Selector{Prefix: "/k"}, "", 10)
		if listed.Total != 1 || len(listed.Objects) != 1 || listed.Objects[0].Key != "http://a.test/kept" {
			t.Errorf("the page is %+v", listed)
		}
		text{path: "/replaced", content: "new"}.put(s)
		text{path: "/sliced-replaced", content: "new"}.put(s)
		s.Remove(findInEitherTier(s, "http://a.test/removed", new(VariantSelector)))
		for _, sel := range []purge.Selector{{Host: "a.test", Target: "/by-url"}, {Tag: "/by-tag"}, {Prefix: "/sliced-by"}} {
			if purged := s.Purge(purge.Purge{Selectors: []purge.Selector{sel}}); purged != 1 {
				t.Errorf("%+v purged %d", sel, purged)
			}
		}
		for range 3 {
			time.Sleep(2 * time.Second)
			for path, want := range map[string]string{"/kept": "/kept", "/sliced": "/sliced", "/replaced": "new", "/sliced-replaced": "new"} {
				expectContent(t, s, path, "", want)
			}
			for _, path := range gone {
				expectContent(t, s, path, "", "")
			}
			if stats := s.disk.Stats(); stats.Entries != 4 || stats.Slices != 2 {
				t.Errorf("the disk has %+v", stats)
			}
			files = files.CutPower(random)
			start()
		}
		if !slices.Equal(slices.Compact(labels), []string{goldenLabel.Identity, "without rules"}) {
			t.Errorf("the labels were %q", labels)
		}
	})
}

func TestNewLabelLastsBeforeAnythingIsStoredUnderIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := disktest.New()
		withDisk(t, newStore(1<<20, time.Now), files).Close()
		withAdoptedDisk(t, newStore(1<<20, time.Now), files, withoutRules)
		for seed := range uint64(20) {
			var label string
			withAdoptedDisk(t, newStore(1<<20, time.Now), files.CutPower(rand.New(rand.NewPCG(seed, 1))), func(stored string) (string, func(string) string, bool) {
				label = stored
				return "", nil, false
			})
			if label != "without rules" {
				t.Fatalf("the label is %q", label)
			}
		}
	})
}
