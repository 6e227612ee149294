package upstream

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Limit caps concurrent upstream requests. Those over the cap wait in a
// bounded queue. A nil Limit lets everything through.
type Limit struct {
	maxWait time.Duration

	mu           sync.Mutex // guards the fields below
	slots, queue int
	running      int
	waiting      []chan struct{} // in order of arrival; each is closed when it has been given a slot
}

// NewLimit returns a cap of so many requests, with a queue of so many more that each wait
// for maxWait at most. It returns nil if requests is zero.
func NewLimit(requests, queue int, maxWait time.Duration) *Limit {
	if requests == 0 {
		return nil
	}
	return &Limit{slots: requests, queue: queue, maxWait: maxWait}
}

// resize changes the cap, which zero lifts, and the queue. Requests that run or wait still count.
func (l *Limit) resize(requests, queue int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.slots, l.queue = cmp.Or(requests, math.MaxInt), queue
	l.admit()
}

// Waiting is the length of the queue.
func (l *Limit) Waiting() int64 {
	if l == nil {
		return 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return int64(len(l.waiting))
}

// acquire takes a slot for a request, unless that is unwanted by the time it gets one.
func (l *Limit) acquire(ctx context.Context, req *message.Request) error {
	if l == nil {
		return nil
	}
	turn, err := l.enter()
	if turn == nil {
		return err
	}
	select {
	case <-turn:
		if req.Wanted == nil || req.Wanted() {
			return nil
		}
		err = message.ErrUnwanted
	case <-time.After(l.maxWait):
		err = message.ErrOverloaded
	case <-ctx.Done():
		err = ctx.Err()
	}
	l.leave(turn)
	return err
}

// enter takes a slot, or else a place in the queue, for which it returns the turn.
func (l *Limit) enter() (turn chan struct{}, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.running < l.slots:
		l.running++
	case len(l.waiting) >= l.queue:
		err = message.ErrOverloaded
	default:
		turn = make(chan struct{})
		l.waiting = append(l.waiting, turn)
	}
	return turn, err
}

// leave gives up a place in the queue, or the slot that it has been given meanwhile.
func (l *Limit) leave(turn chan struct{}) {
	l.mu.Lock()
	i := slices.Index(l.waiting, turn)
	if i >= 0 {
		l.waiting = slices.Delete(l.waiting, i, i+1)
	}
	l.mu.Unlock()
	if i < 0 {
		l.release()
	}
}

func (l *Limit) release() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running--
	l.admit()
}

// admit gives the free slots to those who have waited longest. The caller holds l.mu.
func (l *Limit) admit() {
	for l.running < l.slots && len(l.waiting) > 0 {
		l.running++
		close(l.waiting[0])
		l.waiting = l.waiting[1:]
	}
}

// releaseAfter frees a slot when res is closed, or has waited too long for its reader.
func (l *Limit) releaseAfter(res *message.Response) {
	switch {
	case l == nil:
	case hasEnd(res):
		release := sync.OnceFunc(l.release)
		res.Body = &limitedBody{
			releasingBody: releasingBody{res.Body, release},
			timer:         time.AfterFunc(readerGrace, release), grace: readerGrace, lastRead: time.Now(),
		}
	default:
		l.release()
	}
}

// hasEnd reports whether res has a body whose end is worth waiting for, which a tunnel
// or an event stream has not.
func hasEnd(res *message.Response) bool {
	return res != nil && res.Body != nil && res.Header.MediaType() != "text/event-stream"
}

// releasingBody calls release when it is closed.
type releasingBody struct {
	message.Body
	release func()
}

func (b *releasingBody) Close() error {
	defer b.release()
	return b.Body.Close()
}

// readerGrace is how long in all a response may wait for its reader and keep its slot.
// Beyond that it is the client that is slow, and the upstream has nothing to do.
const readerGrace = 250 * time.Millisecond

// limitedBody also calls release once the time between its reads adds up to readerGrace.
type limitedBody struct {
	releasingBody
	timer    *time.Timer // runs between reads
	grace    time.Duration
	lastRead time.Time
}

func (b *limitedBody) Read(p []byte) (int, error) {
	if !b.timer.Stop() {
		return b.Body.Read(p)
	}
	b.grace -= time.Since(b.lastRead)
	n, err := b.Body.Read(p)
	b.lastRead = time.Now()
	b.timer.Reset(b.grace)
	return n, err
}

func (b *limitedBody) Close() error {
	b.timer.Stop()
	return b.releasingBody.Close()
}
