package engine

import (
	"net/http"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/slicer"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// A fill stores only the head of a large response, and hands its body to package slicer.
// Each request that is answered with that head then reads its own part from there.

// isSliced reports whether a response that may be stored is to be stored in slices.
func (e *Engine) isSliced(got *fetched, plan *Plan) bool {
	if got.refreshed != nil {
		return got.refreshed.Slices != nil
	}
	_, length := got.whole()
	if !e.Store.WorthSlicing(length) || plan.CachedPost || plan.ESI.Covers(got.Header) || !slicer.Sliceable(got.Response, got.Received) {
		return false
	}
	if e.Compresses && length <= e.Store.MaxObject() && got.compressible() {
		return false
	}
	note := e.Store.Note(changeNoteKey(plan.Key), new(store.VariantSelector), got.Received)
	defer note.Release()
	return note == nil || note.Kind == store.Memo
}

// changeNoteKey is the key of the note that counts changes of a body under its slices. The first
// change leaves a memo there, and the second a marker, which stops the slicing.
func changeNoteKey(key string) string {
	return string(keying.AppendFacet([]byte(key), "slices", "changed"))
}

// noteChange drops a head whose slices the upstream no longer has. The second time in a
// row, the resource is not sliced for a while: each attempt may break off a download.
func (e *Engine) noteChange(head *store.Object) {
	since, now := e.Store.Log().Position(), e.Now()
	e.Store.Sliced(head).Remove()
	e.Observer.NotStored(vocab.Unsliceable, keying.Split(head.Key).Target)
	note := newNote(changeNoteKey(head.Key), vocab.Unsliceable, int(head.Status), head.Tags, now)
	earlier := e.Store.Note(note.Key, new(store.VariantSelector), now)
	defer earlier.Release()
	switch {
	case earlier == nil:
		note.Kind = store.Memo
	case head.Slices.Fetched < earlier.Born: // another variant has shown this change
		return
	}
	e.Store.Put(note, since, nil)
}

// asWhole turns the 206 that answers a trial into the 200 that it is a part of, unless
// anything about it is in doubt.
func (got *fetched) asWhole(plan *Plan) {
	part, length, ok := rfc9111.ContentRange(got.Header)
	described := got.Header.Has("Content-Type") || !plan.Request.Header.Has("If-Range") // RFC 9110 section 15.3.7
	if got.Status != http.StatusPartialContent || !ok || got.Body == nil || got.Length != part.Length || plan.Shaped || !described {
		return
	}
	got.Status, got.Phrase, got.Length, got.partial, got.part = http.StatusOK, "", length, false, part
	got.Header = got.Header.Without("Content-Range", "Content-MD5", "Content-Digest").With("Accept-Ranges", "bytes")
}

// storeSliced stores o as the head of a response, and lets the slicer have its body. It keeps
// the stale copy's slices if they are of the same body.
func (f *fill) storeSliced(got *fetched, o *store.Object) {
	e := f.engine
	o.Slices, o.Compressible = e.Store.NewSlices(got.Length, got.Address), false
	if got.refreshed != nil || f.hasSlicesOf(got) {
		o.Slices = f.stale.Slices
	}
	f.outcome.kind, f.outcome.object = offered, o
	f.outdated = f.stale != nil
	f.tellFleet(newNote("", vocab.TooLarge, got.Status, "", got.Received))
	o.Body = e.Store.Memory().Copy(nil)
	o.Compact()
	if got.refreshed != nil {
		got.Close()
	} else {
		if got.part.Length == 0 {
			got.part.Length = got.Length
		}
		f.releaseBody = e.slicer.Adopt(o, got.Body, got.part, f.cancel)
		if f.handedOver == nil { // the context now ends with the body
			f.ctx, f.endContext = nil, func() {}
		}
	}
	f.commitWhole(got, o)
}

// hasSlicesOf reports whether the stale copy's slices are parts of a new response's body. After
// a soft purge they are not trusted to be, whatever the validator says.
func (f *fill) hasSlicesOf(got *fetched) bool {
	old := f.stale
	return old != nil && old.Slices != nil && old.Length() == got.Length &&
		old.Source != rfc9111.FromSoftPurge && slicer.SameVersion(old.Head, got.Header)
}

// keepsSlices reports whether a head that a 304 has refreshed still stands for its slices,
// and may be stored. If not, there is no body to answer with.
func (f *fill) keepsSlices(got *fetched) bool {
	return slicer.SameVersion(f.stale.Head, got.Header) && f.engine.judge(got, &f.plan).Refusal == vocab.None
}
