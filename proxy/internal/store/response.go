package store

import (
	"math/bits"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Kind tells a good response from the notes that are kept in its absence.
type Kind uint8

// The kinds. Snapshots and the shared tier store these numbers: only append.
const (
	Good     Kind = iota
	Negative      // an error, served briefly
	Marker        // nothing here can be shared: do not wait for others
	Memo          // why the last response was not stored; only /explain reads it
)

func (k Kind) String() string { return [...]string{"response", "negative", "pass", "unstored"}[k] }

// Served reports whether clients are answered from this kind.
func (k Kind) Served() bool { return k == Good || k == Negative }

// Response is a stored response or a note. Its exported fields never change
// once another goroutine can see it: a refresh replaces it.
type Response struct {
	Head string // status line, fields and Content-Length as they go on the wire
	Body []byte
	Born int64 // when its age was zero, in Unix nanoseconds
	rfc9111.Freshness
	*Extra // never nil

	Status       uint16
	Kind         Kind
	Reason       vocab.Reason // of a note
	Compressible bool

	used    atomic.Bool // since the variants of its key last overflowed
	retryAt atomic.Int64
	next    atomic.Pointer[Response] // an older variant under the same key
}

// Extra holds what most responses lack; those share Plain.
type Extra struct {
	Vary    string // canonical
	Variant string
	Alias   string // the variant of requests that prefer its language
	Tags    Tags
	Trailer message.Header
	Loan    *Loan     // accounts for a large Body
	Encoded []Encoded // compressed forms, made on demand

	postings []posting // one per tag while stored; guarded by Store.mu
	shared   bool
}

// Encoded is a response's content in one coding. Form is nil if that coding
// does not make it smaller.
type Encoded struct {
	Coding string
	Form   *Response
}

// Plain is the Extra of a response that needs none.
var Plain = &Extra{shared: true}

// Clone returns a copy that is not stored and may still be changed.
func (r *Response) Clone() *Response {
	extra := Extra{
		Vary: r.Vary, Variant: r.Variant, Alias: r.Alias, Tags: r.Tags,
		Trailer: r.Trailer, Loan: r.Loan, Encoded: r.Encoded,
	}
	return &Response{
		Head: r.Head, Body: r.Body, Born: r.Born, Freshness: r.Freshness, Extra: &extra,
		Status: r.Status, Kind: r.Kind, Reason: r.Reason, Compressible: r.Compressible,
	}
}

// commonExtras holds an Extra for each of the few variants by Accept-Encoding
// alone, which is what most responses that vary have.
var commonExtras = struct {
	sync.Mutex
	byVariant map[string]*Extra
}{byVariant: map[string]*Extra{}}

const (
	maxCommonExtras  = 256
	maxCommonVariant = 128
)

// Compact replaces an Extra that says nothing particular by a shared one.
func (r *Response) Compact() *Response {
	switch {
	case r.Tags != "" || len(r.Trailer) > 0 || r.Loan != nil || r.Encoded != nil || r.shared:
	case r.Vary == "":
		r.Extra = Plain
	case r.Vary == "accept-encoding" && len(r.Variant) <= maxCommonVariant:
		commonExtras.Lock()
		defer commonExtras.Unlock()
		if known, ok := commonExtras.byVariant[r.Variant]; ok {
			r.Extra = known
		} else if len(commonExtras.byVariant) < maxCommonExtras {
			r.shared, commonExtras.byVariant[r.Variant] = true, r.Extra
		}
	}
	return r
}

// SetHead serialises a response's head.
func (r *Response) SetHead(res *message.Response) {
	var room [1024]byte
	r.Head, r.Status = string(res.AppendHead(room[:0])), uint16(res.Status)
}

// Message parses the head again. The result has no Body.
func (r *Response) Message() *message.Response {
	res, _ := message.ParseHead(r.Head) // SetHead or checkHead has checked it
	if length, ok := message.ParseDigits(res.Header.Get("Content-Length")); ok {
		res.Length = length
		res.Header = res.Header.EndToEnd(nil)
	}
	return &res
}

// Age is how old the response is at now.
func (r *Response) Age(now time.Time) time.Duration {
	return max(0, time.Duration(now.UnixNano()-r.Born))
}

// Left is how much longer the response is worth keeping.
func (r *Response) Left(now time.Time) time.Duration { return r.Retention(r.Age(now)) }

// BackOff notes that refreshing the response is pointless before until.
func (r *Response) BackOff(until time.Time) { r.retryAt.Store(until.UnixNano()) }

// BackingOff reports whether a refresh failed a moment ago.
func (r *Response) BackingOff(now time.Time) bool { return now.UnixNano() < r.retryAt.Load() }

// Size is the memory that the response and its places in the index take.
func (r *Response) Size() int64 {
	size := allocated(int(unsafe.Sizeof(*r))) + allocated(len(r.Head)) + int64(cap(r.Body))
	if r.shared {
		return size
	}
	size += allocated(int(unsafe.Sizeof(*r.Extra))) + allocated(len(r.Vary)) + allocated(len(r.Variant)) +
		allocated(len(r.Alias)) + allocated(len(r.Tags)) + int64(r.Tags.count())*(postingSize+termSize)
	for _, f := range r.Trailer {
		size += allocated(len(f.Name) + len(f.Value) + int(unsafe.Sizeof(f)))
	}
	for _, e := range r.Encoded {
		if size += int64(unsafe.Sizeof(e)); e.Form != nil {
			size += e.Form.Size()
		}
	}
	return size
}

// allocated estimates what the allocator sets aside for n bytes: its size
// classes are 16 bytes apart at first, and then about an eighth.
func allocated(n int) int64 {
	step := max(16, 1<<bits.Len(uint(n))>>4)
	return int64((n + step - 1) / step * step)
}

func (r *Response) sameVariant(o *Response) bool { return r.Vary == o.Vary && r.Variant == o.Variant }
