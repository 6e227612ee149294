package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
	"github.com/larder-cache/larder/proxy/internal/store/disk/disktest"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// A test in a bubble of synctest fails if it leaves a goroutine blocked, so these tests also
// show that Close leaves none.

func TestManyStoresLeaveNoAddressSpace(t *testing.T) {
	other := newStore(1<<20, time.Now)
	request(other, "/", "", 100)
	for range 1000 {
		s := newStore(1<<20, time.Now)
		request(s, "/", "", 100)
		request(s, "/large", "a", 200<<10)
		s.Close()
		if reserved := s.memory.Reserved(); reserved != 0 {
			t.Fatalf("%d bytes are still reserved", reserved)
		}
	}
	if got := read(t, find(other, "/", ""), 0, 100); !bytes.Equal(got, zeros[:100]) {
		t.Errorf("another store now holds %q", got)
	}
}

func TestReadersOutliveTheStore(t *testing.T) {
	const size = 200 << 10
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		s := withDisk(t, newStore(1<<20, time.Now), dirfs.At(dir))
		request(s, "/", "", size)
		o := find(s, "/", "")
		inMemory := o.Open(rfc9111.Span{Length: size})
		onDisk := newStream(s.findOnDisk(o).Open(), 0)
		o.Release()
		s.Close()
		for _, r := range []io.ReadCloser{onDisk, inMemory} {
			if got, err := io.ReadAll(r); !bytes.Equal(got, make([]byte, size)) {
				t.Errorf("a %T gave %d bytes, or wrong ones: %v", r, len(got), err)
			}
			_ = r.Close()
		}
		if reserved := s.memory.Reserved(); reserved != 0 {
			t.Errorf("%d bytes are still reserved", reserved)
		}
	})
}

func TestCloseWritesWhatIsOnlyInMemoryAndFreesTheDirectory(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		s := withDisk(t, newStore(1<<20, time.Now), dirfs.At(dir))
		o := variant(s, "/", "", 100)
		put(s, o, s.log.Position())
		s.findOnDisk(o).Discard()

		began, second := time.Now(), newStore(1<<20, time.Now)
		if err := second.UseDisk(disk.Options{Files: dirfs.At(dir)}); !errors.Is(err, dirfs.ErrInUse) {
			t.Errorf("a second store on the directory got %v", err)
		}
		second.Close()
		s.Close()
		if next := withDisk(t, newStore(1<<20, time.Now), dirfs.At(dir)); !next.findOnDisk(o).Found() || time.Since(began) > 0 {
			t.Errorf("the response is lost, or closing took %v", time.Since(began))
		}
	})
}

func TestStoreThatIsClosedDuringUseStoresNothingMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := withDisk(t, newStore(1<<20, time.Now), disktest.New())
		var clients sync.WaitGroup
		for client := range 4 {
			clients.Go(func() {
				for i := range 400 {
					request(s, fmt.Sprint("/", i%50), fmt.Sprint(client), 1+i*300)
					if i == 200 {
						s.Close()
					}
				}
			})
		}
		clients.Wait()
		began := time.Now()
		if obstacle := put(s, variant(s, "/", "", 100), s.log.Position()); obstacle == vocab.None || find(s, "/", "") != nil {
			t.Error("a response was stored")
		}
		s.Sweep()
		if s.Purge(purge.Everything()) != 0 || s.Sync() == nil || time.Since(began) > 0 {
			t.Error("a purge found something, claims to have reached the disk, or waited")
		}
		if stats := s.Stats(); stats.Entries+stats.Bytes+stats.InFlight+s.memory.Reserved() != 0 {
			t.Errorf("%+v, and %d bytes are reserved", stats, s.memory.Reserved())
		}
	})
}
