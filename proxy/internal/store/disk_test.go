package store

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
	"github.com/larder-cache/larder/proxy/internal/store/disk/disktest"
)

func goldenDisk(t *testing.T, dir string) *Store {
	return withDisk(t, goldenStore(), dirfs.At(dir))
}

func withDisk(t *testing.T, s *Store, files dirfs.Files) *Store {
	return withAdoptedDisk(t, s, files, func(stored string) (string, func(string) string, bool) {
		return stored, nil, stored == goldenLabel.Identity
	})
}

func withAdoptedDisk(t *testing.T, s *Store, files dirfs.Files, adopt disk.Adopt) *Store {
	err := s.UseDisk(disk.Options{
		Files: files, Size: 8 << 20, Label: goldenLabel.Identity, Adopt: adopt,
		CatchUp: func(context.Context, string) (func(*disk.Summary) bool, error) {
			return func(*disk.Summary) bool { return false }, nil
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	s.disk.AwaitLoaded(time.Minute)
	return s
}

// writeGoldenDisk writes what testdata/disk.v1 holds: the golden responses, and a body of 15
// bytes of which the second slice is there.
func writeGoldenDisk(t *testing.T, dir string) {
	s := goldenDisk(t, dir)
	for _, o := range goldenResponses(s) {
		put(s, o, s.log.Position())
	}
	head := goldenResponses(s)["http://a/plain"]
	head.Key, head.Body, head.Slices = "http://a/sliced", s.memory.Copy(nil), &Slices{Generation: 7, Length: 15, Size: 10}
	head.SetHead(&message.Response{Status: 200, Length: 15})
	put(s, head, s.log.Position())
	s.Sliced(head).Put(10, s.memory.Copy([]byte("abcde")))
	s.disk.Close()
}

func TestDiskVersion1StillOpens(t *testing.T) {
	golden, written := t.TempDir(), t.TempDir()
	if err := os.CopyFS(golden, os.DirFS("testdata/disk.v1")); err != nil {
		t.Fatal(err)
	}
	writeGoldenDisk(t, written)
	for _, dir := range []string{golden, written} {
		s := goldenDisk(t, dir)
		load := func(key string) *Object {
			selector := &VariantSelector{Header: message.Header{{Name: "Accept-Language", Value: "de,en;q=0.5"}}}
			o := findInEitherTier(s, key, selector)
			if o == nil {
				t.Fatalf("%q is missing", key)
			}
			return o
		}
		for key, want := range goldenResponses(s) {
			if got := load(key); storedFields(got) != storedFields(want) {
				t.Errorf("%q is %s", key, storedFields(got))
			}
		}
		head := load("http://a/sliced")
		slice := s.Sliced(head).Open(11)
		if got, err := io.ReadAll(slice); string(got) != "bcde" || err != nil || head.Length() != 15 || s.Sliced(head).Open(0) != nil {
			t.Errorf("the slice of %d bytes is %q, %v", head.Length(), got, err)
		}
		_ = slice.Close()
	}
}

func TestRecordThatIsReadDuringAPurgeDoesNotRise(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		files := disktest.New()
		s := withDisk(t, newStore(1<<20, time.Now), files)
		o := variant(s, "/", "", 100)
		put(s, o, s.log.Position())
		s.PurgeMemory(purge.Everything())
		synctest.Wait()
		// The purge's read ends first, though the other has found the record as it was.
		files.Before(func(operation, _ string) error {
			time.Sleep(map[string]time.Duration{"read": time.Second}[operation])
			return nil
		})
		go s.Purge(purge.Purge{Selectors: []purge.Selector{{Target: "/"}}, Soft: true})
		time.Sleep(time.Second / 2)
		loaded := findInEitherTier(s, o.Key, new(VariantSelector))
		if loaded == nil || find(s, "/", "") != nil {
			t.Error("the response was not read, or is in memory as if it had not been purged")
		}
	})
}

func TestSupersededResponseIsNotWrittenWhenItIsEvicted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := withDisk(t, newStore(1<<20, time.Now), disktest.New())
		request(s, "/", "", 900<<10)
		request(s, "/", "", 900<<10)
		newer := variant(s, "/", "a", 100)
		s.makeWayFor(newer)
		s.mu.Lock()
		s.good.policy.Reserve(1 << 20)
		s.mu.Unlock()
		if ref, _ := s.disk.Find(newer.Key, new(VariantSelector).Variant); ref.Found() || s.Stats().Entries > 0 {
			t.Error("the old response is on the disk, or was not evicted")
		}
	})
}

func TestFullDiskTakesOnTheSecondRequestWhatMemoryRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := withDisk(t, hotStore(), disktest.New())
		for i := 0; s.diskHasRoom(); i++ {
			request(s, fmt.Sprint("/filler", i), "", hotSize)
		}
		large := variant(s, "/large", "", 0)
		if first, second := s.Admits(large, 1<<20), s.Admits(large, 1<<20); first || !second {
			t.Errorf("admitted at first: %v, and then: %v", first, second)
		}
	})
}

// turn is a Turn that notes how long it has lasted.
type turn struct {
	refuses, stored bool
	began           time.Time
	took            time.Duration
}

func (t *turn) Begin() bool {
	t.began = time.Now()
	return !t.refuses
}

func (t *turn) End(stored bool) { t.stored, t.took = stored, time.Since(t.began) }

func TestWritesOutlastAPowerCutAndWaitOutsideTheirTurn(t *testing.T) {
	for name, write := range map[string]func(*Store, *Object, *turn){
		"Put":    func(s *Store, _ *Object, in *turn) { s.Put(variant(s, "/sliced", "", 10), s.log.Position(), in) },
		"Remove": func(s *Store, old *Object, _ *turn) { s.Remove(old) },
		"RemoveVariant": func(s *Store, old *Object, in *turn) {
			s.RemoveVariant(old.Key, new(VariantSelector), rfc9111.Anonymous, in)
		},
		"Sliced.Remove": func(s *Store, old *Object, _ *turn) { s.Sliced(old).Remove() },
	} {
		synctest.Test(t, func(t *testing.T) {
			files := disktest.New()
			s := withDisk(t, newStore(1<<20, time.Now), files)
			text{path: "/sliced", content: "old"}.put(s)
			s.Close()
			s = withDisk(t, newStore(1<<20, time.Now), files)
			old := findInEitherTier(s, "http://a.test/sliced", new(VariantSelector))
			files.Before(func(operation, _ string) error {
				time.Sleep(map[string]time.Duration{"sync": 100 * time.Millisecond}[operation])
				return nil
			})
			in, began := new(turn), time.Now()
			write(s, old, in)
			if in.took > 0 || time.Since(began) == 0 || in.stored != (name == "Put") {
				t.Errorf("%s took %v, with the turn %+v", name, time.Since(began), in)
			}
			for seed := range uint64(10) {
				restarted := withDisk(t, newStore(1<<20, time.Now), files.CutPower(rand.New(rand.NewPCG(seed, 1))))
				if o := findInEitherTier(restarted, old.Key, new(VariantSelector)); o != nil && o.Slices != nil {
					t.Errorf("after %s the old response is back", name)
				}
			}
		})
	}
}

func TestRemoveVariantSparesWhatIsForALaxerAudience(t *testing.T) {
	for _, tc := range []struct {
		stored, asking     rfc9111.Audience
		overtaken, removed bool
	}{
		{stored: rfc9111.Anonymous, asking: rfc9111.Anonymous, removed: true},
		{stored: rfc9111.Anonymous, asking: rfc9111.Anonymous, overtaken: true},
		{stored: rfc9111.Anonymous, asking: rfc9111.WithCookie},
		{stored: rfc9111.WithCookie, asking: rfc9111.WithCookie, removed: true},
		{stored: rfc9111.WithCookie, asking: rfc9111.Authorized},
	} {
		for _, inMemory := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				s := withDisk(t, newStore(1<<20, time.Now), disktest.New())
				o := variant(s, "/", "", 100)
				o.Audience = tc.stored
				put(s, o, s.log.Position())
				if !inMemory {
					s.PurgeMemory(purge.Everything())
				}
				fromMemory := s.RemoveVariant(o.Key, new(VariantSelector), tc.asking, &turn{refuses: tc.overtaken})
				removed := findInEitherTier(s, o.Key, new(VariantSelector)) == nil
				if removed != tc.removed || fromMemory != (removed && inMemory) {
					t.Errorf("%+v, in memory %t: removed %t, from memory %t", tc, inMemory, removed, fromMemory)
				}
			})
		}
	}
}
