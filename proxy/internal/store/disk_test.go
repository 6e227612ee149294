package store

import (
	"context"
	"fmt"
	"io"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
	"github.com/larder-cache/larder/proxy/internal/store/disk/disktest"
)

func goldenDisk(t *testing.T, dir string) *Store {
	return withDisk(t, goldenStore(), dirfs.At(dir))
}

func withDisk(t *testing.T, s *Store, files dirfs.Files) *Store {
	err := s.UseDisk(disk.Options{
		Files: files, Size: 8 << 20, Identity: goldenLabel.Identity,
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
	s.PutSlice(head, 10, s.memory.Copy([]byte("abcde")))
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
			ref, _ := s.FindOnDisk(key, selector)
			if !ref.Found() {
				t.Fatalf("%q is missing", key)
			}
			o, _ := s.Load(ref, key, selector, false)
			return o
		}
		for key, want := range goldenResponses(s) {
			if got := load(key); storedFields(got) != storedFields(want) {
				t.Errorf("%q is %s", key, storedFields(got))
			}
		}
		head := load("http://a/sliced")
		slice := s.OpenSlice(head, 11)
		if got, err := io.ReadAll(slice); string(got) != "bcde" || err != nil || head.Length() != 15 || s.OpenSlice(head, 0) != nil {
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
		ref, _ := s.FindOnDisk(o.Key, new(VariantSelector))
		loaded, _ := s.Load(ref, o.Key, new(VariantSelector), false)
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
		s.MakeWayFor(newer)
		s.mu.Lock()
		s.good.policy.Reserve(1 << 20)
		s.mu.Unlock()
		if ref, _ := s.FindOnDisk(newer.Key, new(VariantSelector)); ref.Found() || s.Stats().Entries > 0 {
			t.Error("the old response is on the disk, or was not evicted")
		}
	})
}

func TestFullDiskTakesOnTheSecondRequestWhatMemoryRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := withDisk(t, hotStore(), disktest.New())
		for i := 0; s.diskHasRoom(); i++ {
			s.AwaitDisk()
			request(s, fmt.Sprint("/filler", i), "", hotSize)
		}
		large := variant(s, "/large", "", 0)
		if first, second := s.Admits(large, 1<<20), s.Admits(large, 1<<20); first || !second {
			t.Errorf("admitted at first: %v, and then: %v", first, second)
		}
	})
}
