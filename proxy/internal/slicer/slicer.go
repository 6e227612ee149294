// Package slicer reads large bodies slice by slice: from the store where it has them,
// and otherwise from fetches that all readers of the body share.
//
// A file is a body in use. A run is one fetch of consecutive slices of it. A piece is what a
// run brings of one slice, which is all of it unless the run starts or ends inside.
package slicer

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Why a Reader has no more bytes, beside the errors of a Getter.
var (
	ErrChanged = errors.New("the upstream has another version of the body by now")
	ErrRefused = errors.New("the upstream does not give this request the range")
	ErrFailed  = errors.New("the upstream failed to send a range")
)

// Getter sends a client's request for the whole response, with some fields in place of its
// own, to an address of the upstream; see message.Request.
type Getter func(ctx context.Context, fields message.Header, address int) (*message.Response, error)

// Options configure a Slicer.
type Options struct {
	Store   *store.Store
	Timeout time.Duration // for each part of a response
	// OnChange is told of a head whose version the upstream no longer has, before any reader is.
	OnChange func(head *store.Object)
	// OnPanic is told of a panic in the background.
	OnPanic func(*cachecore.PanicError)
}

// Slicer is safe for concurrent use.
type Slicer struct {
	Options
	life context.Context //nolint:containedctx // fetches belong to no request
	stop context.CancelFunc

	mu      sync.Mutex
	files   map[*store.Slices]*file
	running int       // runs whose goroutines have not ended
	ended   sync.Cond // signalled when a run's goroutine ends
}

// New returns a Slicer whose fetches are cancelled when life ends.
func New(life context.Context, opts Options) *Slicer {
	s := &Slicer{Options: opts, files: map[*store.Slices]*file{}}
	s.life, s.stop = context.WithCancel(life)
	s.ended.L = &s.mu
	return s
}

// Close ends every run and waits for their goroutines. It does not wait for readers: those that
// are open still get what is stored or has arrived, and then fail.
func (s *Slicer) Close() {
	s.stop()
	s.mu.Lock()
	files := slices.Collect(maps.Values(s.files))
	s.mu.Unlock()
	for _, f := range files {
		f.update(f.cancelRuns)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.running > 0 {
		s.ended.Wait()
	}
}

// countRun notes that a run's goroutine is starting (+1) or ending (-1).
func (s *Slicer) countRun(delta int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running += delta
	s.ended.Broadcast()
}

// file is a body that is being read or fetched.
type file struct {
	*Slicer
	*store.Slices
	head      *store.Object // pinned
	stored    store.Sliced
	validator string
	changing  atomic.Pointer[chan struct{}] // closed when OnChange has returned
	users     int                           // readers, runs and holds; guarded by Slicer.mu

	mu       sync.Mutex // guards the fields below, and those of readers and runs that say so
	progress sync.Cond  // a reader has moved or left, or a run has begun a slice or ended
	readers  []*Reader
	runs     []*run
	holds    int  // adopted responses that are kept for readers still to come
	outdated bool // the upstream no longer has this version
	address  int  // which of the upstream's addresses last had this version
}

// open returns the file for a head's slices. The caller is a user of it, until it calls close.
func (s *Slicer) open(head *store.Object) *file {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.files[head.Slices]
	if f == nil {
		f = &file{Slicer: s, Slices: head.Slices, head: head.Pin(), stored: s.Store.Sliced(head), address: head.Slices.Address}
		f.validator = strings.Clone(validatorOf(head.Head)) // Requests to the upstream carry it, and may outlive the head's memory.
		f.progress.L = &f.mu
		s.files[head.Slices] = f
	}
	f.users++
	return f
}

func (f *file) close() {
	f.Slicer.mu.Lock()
	defer f.Slicer.mu.Unlock()
	f.users--
	if f.users == 0 {
		delete(f.files, f.Slices)
		f.head.Release()
	}
}

// update makes a change that others may be waiting for.
func (f *file) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	f.progress.Broadcast()
}

// noteChange ends every reader, since the upstream can no longer complete their bodies.
func (f *file) noteChange() {
	done := make(chan struct{})
	if f.changing.CompareAndSwap(nil, &done) {
		defer close(done)
		f.OnChange(f.head)
		f.update(func() { f.outdated = true })
		return
	}
	<-*f.changing.Load()
}

// Adopt takes over the response that head was made from, whose content is a part of the
// body, and calls end once it has closed it. The response waits for readers until the
// caller releases it.
func (s *Slicer) Adopt(head *store.Object, content message.Body, part rfc9111.Span, end func()) (release func()) {
	f := s.open(head)
	f.update(func() {
		f.holds++
		f.start(&run{source: source{offset: part.Start, end: part.End(), content: content, contentEnd: part.End(), cancel: end}})
	})
	return func() {
		f.update(func() { f.holds-- })
		f.close()
	}
}
