package respond

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Fragments is the way by which a page gets what it includes.
type Fragments interface {
	// Include routes and resolves the request for src, which the document at base names,
	// and calls use with the result, which is lent until that returns. use returns the
	// bytes that it took. With a nil caller, Include does not wait for the upstream,
	// and returns ErrNotStored instead.
	Include(caller engine.Caller, page *message.Request, base, src string, use func(*engine.Plan, *engine.Result) int64) error
	// Failed reports why a page did not get a fragment.
	Failed(page *message.Request, src string, cause error)
}

// ErrNotStored means that a fragment has to be fetched.
var ErrNotStored = errors.New("it is not stored")

// Limits on one page.
const (
	maxDepth     = 5
	maxFragments = 256
)

// piece is a stretch of a page. Exactly one of its groups of fields is set.
type piece struct {
	object *store.Object
	span   rfc9111.Span

	text []byte

	pending *inclusion
	nested  chan piece    // the fragment's pieces, once its fetch has started
	ahead   chan struct{} // the enclosing document's semaphore for maxAhead, released when the fragment has been read

	err error // the page cannot go on
}

// place is where in a page a document stands.
type place struct {
	base  string // its target
	depth int
}

// inclusion is an include that has yet to succeed or fail.
type inclusion struct {
	sources  []string // those still to be tried
	optional bool
	within   place
}

// assembly is the work on one page.
type assembly struct {
	fragments Fragments
	page      *message.Request
	now       time.Time
	count     atomic.Int32 // of the includes so far

	// These are for the page's header, and final before any goroutine starts.
	combination rfc9111.Combination
	tags        message.Header
	edited      bool // the header has the rule's changes

	ctx     context.Context //nolint:containedctx // it spans the page's fetches; nil if there are none
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu     sync.Mutex // guards pinned
	pinned []*store.Object
}

// WillWait implements engine.Caller.
func (a *assembly) WillWait() context.Context { return a.ctx }

// Inform implements engine.Caller. A fragment's 1xx comes after the page's header.
func (*assembly) Inform(*message.Response) {}

// close ends all fetches. They use the request's text, and so must not outlive it.
func (a *assembly) close() {
	if a.cancel != nil {
		a.cancel()
	}
	a.running.Wait()
	for _, o := range a.pinned {
		o.Release()
	}
}

// storedFunc is told of each stored fragment that a page takes, for the page's header. It
// is nil once that header is final.
type storedFunc func(*engine.Plan, *store.Object)

// appendStored appends the pieces of a complete object, without waiting for anything.
func (a *assembly) appendStored(pieces []piece, o *store.Object, at place, onStored storedFunc) []piece {
	a.mu.Lock()
	a.pinned = append(a.pinned, o.Pin())
	a.mu.Unlock()
	if o.Template == nil {
		return append(pieces, piece{object: o, span: rfc9111.Span{Length: o.Body.Len()}})
	}
	if err := o.Template.Err; err != nil {
		a.fragments.Failed(a.page, at.base, err)
		return append(pieces, piece{err: err})
	}
	for _, part := range o.Template.Parts {
		if part.Include != nil {
			pieces = a.appendInclude(pieces, part.Include, at, onStored)
		} else {
			pieces = append(pieces, piece{object: o, span: part.Text})
		}
	}
	return pieces
}

// appendInclude appends a fragment's pieces if it is stored, and otherwise one that is pending.
func (a *assembly) appendInclude(pieces []piece, include *esi.Include, at place, onStored storedFunc) []piece {
	in := &inclusion{[]string{include.Src}, include.Optional, at}
	if include.Alt != "" {
		in.sources = append(in.sources, include.Alt)
	}
	var err error
	if count := a.count.Add(1); count > maxFragments || at.depth == maxDepth {
		err = fmt.Errorf("a page may have %d fragments, nested %d deep", maxFragments, maxDepth)
		if count <= maxFragments+1 {
			a.fragments.Failed(a.page, include.Src, err)
		}
	} else {
		err = a.try(nil, in, func(plan *engine.Plan, result *engine.Result) (int64, error) {
			o := result.Object
			if message.IsEncoded(o.Head.Get("Content-Encoding")) {
				return 0, ErrNotStored
			}
			if onStored != nil {
				onStored(plan, o)
			}
			pieces = a.appendStored(pieces, o, place{plan.Target, at.depth + 1}.own(), onStored)
			return o.Body.Len(), nil
		})
	}
	switch {
	case errors.Is(err, ErrNotStored):
		return append(pieces, piece{pending: in})
	case err != nil && !in.optional:
		return append(pieces, piece{err: err})
	case err != nil && onStored != nil: // a page with a gap is not worth keeping
		a.combination.AddUnknown()
	}
	return pieces
}

// own returns the place with text that outlasts a fragment's plan.
func (p place) own() place { return place{strings.Clone(p.base), p.depth} }

// try goes through an inclusion's sources until take has accepted the result of one.
func (a *assembly) try(caller engine.Caller, in *inclusion, take func(*engine.Plan, *engine.Result) (int64, error)) (err error) {
	for ; len(in.sources) > 0; in.sources = in.sources[1:] {
		var refusal error
		err = a.fragments.Include(caller, a.page, in.within.base, in.sources[0], func(plan *engine.Plan, result *engine.Result) (taken int64) {
			refusal = unusable(result)
			if refusal == nil {
				taken, refusal = take(plan, result)
			}
			return taken
		})
		err = errors.Join(err, refusal)
		if err == nil || errors.Is(err, ErrNotStored) || errors.Is(err, context.Canceled) {
			break
		}
		a.fragments.Failed(a.page, in.sources[0], err)
	}
	return err
}

func unusable(result *engine.Result) error {
	if result.Abandoned() {
		return context.Canceled
	}
	if result.Cause != "" {
		return errors.New(result.Cause)
	}
	if status := result.Status(); status/100 != 2 || status == http.StatusPartialContent {
		return fmt.Errorf("its status is %d", status)
	}
	return nil
}
