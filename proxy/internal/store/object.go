package store

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store/index"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Kind tells a good response from the notes that are kept in its absence.
type Kind uint8

// The kinds. Snapshots and the shared tier store these numbers: only append.
const (
	Good     Kind = iota
	Negative      // an error, served briefly
	Marker        // nothing here can be shared: do not wait for others
	Memo          // why the last response was not stored; it has no effect on requests
	Slice         // a part of the body of a good response; see Slices
)

func (k Kind) String() string {
	return [...]string{"response", "negative", "pass", "unstored", "slice"}[k]
}

// Served reports whether clients are answered from this kind.
func (k Kind) Served() bool { return k == Good || k == Negative }

// Object is one variant of a stored response, or a note. Its exported fields never
// change once another goroutine can see it: a refresh replaces it.
//
// An Object is pinned while it is used. Whoever makes one, or gets one from a
// look-up, holds a pin and must Release it. The store holds one of its own. After
// the last, the memory of the head and the body is reused; the other fields stay readable.
type Object struct {
	Key  string
	Head message.Head // with Content-Length once the body is complete; empty in a marker or memo
	Body body.Body
	Born int64 // when its age was zero, in Unix nanoseconds
	rfc9111.Freshness
	*Extra // never nil

	Status       uint16
	Kind         Kind
	Reason       vocab.Reason // of a note
	Compressible bool
	OnDisk       bool // Body is empty, because the content has not been read from the disk
	superseded   bool // a newer response has removed its record from the disk; guarded by Store.mu
	ownsHead     bool // Head is a block of the memory that Body is from

	extraPins atomic.Int32 // the pins beside the first, so that a new Object has one
	used      atomic.Bool  // a look-up has chosen it, since its key last had too many variants
	retryAt   atomic.Int64 // the end of its back-off, in Unix nanoseconds

	next   *Object               // in its chain of the directory
	target index.Posting[Object] // in the index of targets, for as long as it is stored
}

// Extra holds what most objects lack. Those that have nothing in it share one.
type Extra struct {
	Vary       string // canonical
	Variant    string
	Alias      string // the variant of requests that prefer its language
	Tags       purge.Tags
	Trailer    message.Header
	Encoded    []Encoded     // compressed forms, made on demand
	Template   *esi.Template // nil unless the body has ESI markup to act on
	Slices     *Slices       // nil unless the body lies in slices, or this is one of them
	offset     int64         // of a slice in the body
	diskLength int64         // of a body that is OnDisk

	postings []index.Posting[Object] // one for each tag while it is stored; guarded by Store.mu
	shared   bool                    // many objects have this Extra; see Compact
}

// Pin adds a pin to an object on which the caller holds one, and returns the
// object. Like Release, it accepts nil.
func (o *Object) Pin() *Object {
	if o != nil && o.extraPins.Add(1) <= 0 {
		panic("store: an object was pinned after its last release")
	}
	return o
}

// tryPin is Pin for an object whose last pin may have ended.
func (o *Object) tryPin() bool {
	for extra := o.extraPins.Load(); extra >= 0; extra = o.extraPins.Load() {
		if o.extraPins.CompareAndSwap(extra, extra+1) {
			return true
		}
	}
	return false
}

// Release ends a pin.
func (o *Object) Release() {
	if o == nil {
		return
	}
	switch left := o.extraPins.Add(-1) + 1; {
	case left < 0:
		panic("store: an object was released too often")
	case left == 0:
		o.releaseHead()
		o.Body.Release()
		for _, e := range o.Encoded {
			e.Form.Release()
		}
	}
}

func (o *Object) releaseHead() {
	if o.ownsHead {
		o.Body.Memory().Free(o.Head.Packed())
	}
}

// Clone returns a copy of a pinned object. The copy shares the body, is not stored
// and may still be changed.
func (o *Object) Clone() *Object {
	for _, e := range o.Encoded {
		e.Form.Pin()
	}
	if o.ownsHead {
		o.Body.Memory().Retain(o.Head.Packed())
	}
	extra := NewExtra()
	*extra = Extra{Vary: o.Vary, Variant: o.Variant, Alias: o.Alias, Tags: o.Tags, Trailer: o.Trailer, Encoded: o.Encoded, Template: o.Template, Slices: o.Slices}
	return &Object{
		Key: o.Key, Head: o.Head, Body: o.Body.Share(), Born: o.Born, Freshness: o.Freshness, Extra: extra,
		Status: o.Status, Kind: o.Kind, Reason: o.Reason, Compressible: o.Compressible, ownsHead: o.ownsHead,
	}
}

// Length is the length of a complete object's content, wherever that lies.
func (o *Object) Length() int64 {
	if o.Kind == Good && o.Slices != nil {
		return o.Slices.Length
	}
	return o.Body.Len() + o.diskLength
}

// SetHead sets the head and the status.
func (o *Object) SetHead(res *message.Response) {
	head := message.NewHead(res)
	o.releaseHead()
	o.Head, o.Status, o.ownsHead = head, uint16(res.Status), false
}

// ParseMarkup sets Template, once the object has its body, if the key and the head
// call for ESI.
func (o *Object) ParseMarkup() {
	if mode := esi.ModeOf(o.Key); mode != esi.Off && o.Kind.Served() && o.Slices == nil && mode.Reads(o.Head.Response()) {
		document := o.Open(rfc9111.Span{Length: o.Body.Len()})
		o.Template = esi.Parse(document, o.Body.Len())
		_ = document.Close()
	}
}

// prefetch reads a byte of the head and of a small body, just before the key is compared.
// In a large store all three miss the processor's cache, and this way it waits for them together.
func (o *Object) prefetch() { runtime.KeepAlive(o.Head.FirstByte() + o.Body.FirstByte()) }

// Age is how old the response is at now.
func (o *Object) Age(now time.Time) time.Duration {
	return max(0, time.Duration(now.UnixNano()-o.Born))
}

// Left is how much longer the object is worth keeping.
func (o *Object) Left(now time.Time) time.Duration { return o.Retention(o.Age(now)) }

// BackOff notes that refreshing the response is pointless before until.
func (o *Object) BackOff(until time.Time) { o.retryAt.Store(until.UnixNano()) }

// BackingOff reports whether a refresh failed a moment ago.
func (o *Object) BackingOff(now time.Time) bool { return now.UnixNano() < o.retryAt.Load() }

// Subject is the object as a purge sees it. Only a pinned one may be held against a purge.
func (o *Object) Subject() purge.Subject {
	subject := purge.Response(o.Key, o.Tags, o.Head)
	subject.Marker = o.Kind == Marker
	return subject
}
