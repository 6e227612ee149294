package engine

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// workspace is the part of a fill that the next one reuses. In a full cache, each byte
// that a miss leaves to the collector brings closer a walk over all that is stored.
type workspace struct {
	engine   *Engine
	selector store.VariantSelector
	spool    body.Spool
	interim  chan *message.Response // for the leader

	request, keyed message.RequestCopy // the text of the plan
	sent           message.Request
	got            fetched
	head           message.Response // as it is stored
	packed         []byte           // the object's head, until it has its body
	noteKey        []byte

	// These are replaced together once the context has ended.
	ctx        *message.Cancellation
	endContext func()
	stalled    *time.Timer // ends the context; it runs while the fill waits for a part of the body

	// These are bound to the fill once.
	inform              message.Inform
	wanted, revalidates func() bool
	wantsShared         func(*store.Object) bool
}

const (
	// maxInterim is how many 1xx responses wait for a leader that is slow to read.
	maxInterim = 16
	// spareFills is how many fills wait for reuse. A sync.Pool would drop some without
	// ending their contexts.
	spareFills = 256
	// keptScratch is the most memory that a spare fill keeps for a head or a key.
	keptScratch = 4 << 10
)

// takeFill returns a fill with one user, which is its run, and a copy of a plan. key is
// a copy of the plan's.
func (e *Engine) takeFill(plan *Plan, key string) (f *fill) {
	select {
	case f = <-e.spareFills:
	default:
		f = e.makeFill()
	}
	if f.ctx == nil || f.ctx.Err() != nil {
		f.ctx = message.NewCancellation(e.life)
		f.endContext, f.stalled = f.ctx.End, nil
	}
	f.users.Store(1)
	f.detach(plan, key)
	return f
}

func (e *Engine) makeFill() *fill {
	f := &fill{workspace: workspace{engine: e, interim: make(chan *message.Response, maxInterim)}}
	f.wanted = func() bool { return f.background || f.spool.Readers() > 0 }
	f.revalidates, f.wantsShared = func() bool { return f.stale != nil }, f.wants
	f.inform = func(res *message.Response) {
		select {
		case f.interim <- res:
		default:
		}
	}
	return f
}

// detach gives the fill a copy of a plan, with text of its own.
func (f *fill) detach(plan *Plan, key string) {
	f.request.Set(plan.Request)
	keyed := &f.request
	if plan.Shaped || plan.OwnHeader {
		keyed = &f.keyed
		keyed.Set(&message.Request{Target: plan.Target, Header: plan.Header})
	}
	f.plan = *plan
	f.plan.Key, f.plan.Request, f.plan.Target, f.plan.Header = key, &f.request.Request, keyed.Target, keyed.Header
}

// recycle keeps a fill that has no user for the next. It erases the text, so that a late
// reader fails a test.
func (f *fill) recycle() {
	for len(f.interim) > 0 {
		<-f.interim
	}
	f.request.Clear()
	f.keyed.Clear()
	clear(f.packed)
	clear(f.head.Header[:cap(f.head.Header)])
	f.attempt, f.sent, f.got, f.selector.Header = attempt{}, message.Request{}, fetched{}, nil
	if cap(f.packed) <= keptScratch && cap(f.noteKey) <= keptScratch {
		select {
		case f.engine.spareFills <- f:
			return
		default:
		}
	}
	f.endContext()
}
