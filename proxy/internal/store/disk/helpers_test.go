package disk_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// rig is a Disk in a bubble.
type rig struct {
	*disk.Disk
	t *testing.T
}

func options(files dirfs.Files, size int64) disk.Options {
	return disk.Options{
		Files: files, Size: size, Label: "app", Adopt: only("app"), MaxIndex: 1 << 30, MaxQueue: 1 << 20, HotBytes: 1 << 20,
		Token: func() string { return "" }, OnReady: func() {}, Now: time.Now,
		CatchUp: func(context.Context, string) (func(*disk.Summary) bool, error) {
			return func(*disk.Summary) bool { return false }, nil
		},
	}
}

// only keeps a directory that has a label, as it is.
func only(label string) disk.Adopt {
	return func(stored string) (string, func(string) string, bool) { return label, nil, stored == label }
}

func start(t *testing.T, opts disk.Options) rig {
	t.Helper()
	d := disk.New(opts)
	if err := d.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	synctest.Wait()
	return rig{d, t}
}

type content []byte

func (c content) Len() int64             { return int64(len(c)) }
func (c content) At(offset int64) []byte { return c[offset:min(offset+1000, c.Len())] }

func key(n int) string { return fmt.Sprint("http://a.test/", n) }

func bodyOf(n, size int) string { return strings.Repeat(fmt.Sprintf("%07d.", n), size/8+1)[:size] }

func item(n, size int) *disk.Item {
	return &disk.Item{
		Summary: disk.Summary{Key: key(n), Tags: purge.Tags(fmt.Sprintf("row%d\n", n%10)), ContentType: "text/plain", Until: 1 << 40},
		Prepare: func() ([]byte, message.Content, func()) {
			return []byte("metadata"), content(bodyOf(n, size)), func() {}
		},
	}
}

// add adds the records from one number up to another, and waits for their writing.
func (r rig) add(from, to, size int) (added int) {
	for n := from; n < to; n++ {
		r.AwaitRoom()
		if r.Add(item(n, size)) {
			added++
		}
	}
	synctest.Wait()
	return added
}

func noVariant(string) string { return "" }

// read returns a record, closed, if it can be read whole. It fails the test if that has
// wrong bytes.
func (r rig) read(n int) *disk.Record {
	r.t.Helper()
	ref, _ := r.Find(key(n), noVariant)
	if !ref.Found() {
		return nil
	}
	record := ref.Open()
	if record == nil {
		return nil
	}
	defer record.Close()
	got := string(record.Metadata)
	for offset := int64(0); offset < record.Length; offset += disk.BlockSize {
		block, err := record.Block(offset)
		if err != nil {
			return nil
		}
		got += string(block)
	}
	if got != "metadata"+bodyOf(n, int(record.Length)) {
		r.t.Fatalf("record %d has wrong bytes", n)
	}
	return record
}

func (r rig) count(from, to int) (held int) {
	r.t.Helper()
	for n := from; n < to; n++ {
		if r.read(n) != nil {
			held++
		}
	}
	return held
}

// purge returns how many responses it has reached at once.
func (r rig) purge(soft bool, selectors ...purge.Selector) (reached int) {
	r.t.Helper()
	r.Purge(purge.Purge{Selectors: selectors, Soft: soft}.Prepared(), r.Position(), func(*disk.Summary) { reached++ })
	equal(r.t, "error of Sync", r.Sync(true), nil)
	return reached
}

func (r rig) remove(n int) {
	r.Remove(key(n), func(string) (disk.Outdated, string) { return disk.One, "" }, 0)
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s = %v, want %v", what, got, want)
	}
}
