package store

import (
	"context"
	"io"
	"os"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

func goldenDisk(t *testing.T, dir string) *Store {
	s := New(Options{Budget: 1 << 20, MaxObject: 1 << 20, Now: func() time.Time { return goldenTime }, Poison: true})
	err := s.UseDisk(disk.Options{
		Files: disk.Directory(dir), Size: 1 << 20, Identity: goldenLabel.Identity,
		CatchUp: func(context.Context, string) (func(*disk.Summary) bool, error) {
			return func(*disk.Summary) bool { return false }, nil
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.disk.Close)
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
