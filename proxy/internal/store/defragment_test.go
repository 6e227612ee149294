package store

import (
	"bytes"
	"fmt"
	"testing"
	"testing/synctest"
	"time"
)

// Every fourth small object stays popular, and so has a part in each page of memory.
func TestMemoryFreedByOneSizeServesAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const budget, small, large = 16 << 20, 1 << 10, 256 << 10
		s := newStore(budget, time.Now)
		requestAll := func(prefix string, count, step, size int) (hits int) {
			for i := 0; i < count; i += step {
				if request(s, fmt.Sprint(prefix, i), "", size) {
					hits++
				}
			}
			synctest.Wait()
			if resident := s.memory.Resident(); resident > budget+2*slack(budget) {
				t.Fatalf("%d bytes are resident after %s", resident, prefix)
			}
			return hits
		}
		const smalls, larges = 10_000, 40
		requestAll("/small", smalls, 1, small)
		var popular, hits int
		for range 20 {
			popular, hits = requestAll("/small", smalls, 4, small), requestAll("/large", larges, 1, large)
		}
		if popular < smalls/4*95/100 || hits < larges*9/10 {
			t.Errorf("after the shift, %d small objects and %d large ones hit", popular, hits)
		}
		time.Sleep(time.Hour)
		for range 2 {
			hits = requestAll("/back", smalls, 1, small)
		}
		if hits < smalls*95/100 {
			t.Errorf("after the shift back, %d objects hit", hits)
		}
		checkBooks(t, s, nil)
	})
}

func TestMovedObjectIsTheSameResponse(t *testing.T) {
	s := newStore(1<<20, new(clock).now)
	gaps := []*Object{variant(s, "/a", "", 1000).Compact(), variant(s, "/b", "", 30).Compact()}
	o := variant(s, "/page", "", 1000).Compact()
	put(s, o.Pin(), s.log.Position())
	form := s.AddEncoded(o, "gzip", bytes.Repeat([]byte("z"), 30))
	head, formHead := o.Head.Response(), form.Form.Head.Response()
	for _, gone := range append(gaps, form.Form) {
		gone.Release()
	}
	o.Release()
	before := find(s, "/page", "")
	before.BackOff(s.opts.Now().Add(time.Second))
	before.Release()
	used := s.memory.Used()

	s.defragment()
	moved := find(s, "/page", "")
	defer moved.Release()
	encoded, _ := moved.Encoding("gzip")
	if moved == before || moved.Body.Misplaced() || encoded.Form.Body.Misplaced() || s.memory.Used() != used {
		t.Fatalf("it has not moved, or %d bytes are used in place of %d", s.memory.Used(), used)
	}
	if !bytes.Equal(read(t, moved, 0, 1000), make([]byte, 1000)) || string(read(t, encoded.Form, 27, 3)) != "zzz" || !moved.BackingOff(s.opts.Now()) ||
		moved.Head.Text() != string(head.AppendHead(nil)) || encoded.Form.Head.Text() != string(formHead.AppendHead(nil)) {
		t.Error("the copy differs")
	}
}
