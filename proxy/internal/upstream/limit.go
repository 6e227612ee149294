package upstream

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Limit caps concurrent upstream requests. Those over the cap wait in a
// bounded queue. A nil Limit lets everything through.
type Limit struct {
	slots    chan struct{}
	queue    int64
	patience time.Duration
	waiting  atomic.Int64
}

// NewLimit returns nil if requests is zero.
func NewLimit(requests, queue int, patience time.Duration) *Limit {
	if requests == 0 {
		return nil
	}
	return &Limit{slots: make(chan struct{}, requests), queue: int64(queue), patience: patience}
}

// Waiting is the length of the queue.
func (l *Limit) Waiting() int64 {
	if l == nil {
		return 0
	}
	return l.waiting.Load()
}

func (l *Limit) acquire(ctx context.Context) error {
	if l == nil {
		return nil
	}
	select {
	case l.slots <- struct{}{}:
		return nil
	default:
	}
	defer l.waiting.Add(-1)
	if l.waiting.Add(1) > l.queue {
		return message.ErrOverloaded
	}
	select {
	case l.slots <- struct{}{}:
		return nil
	case <-time.After(l.patience):
		return message.ErrOverloaded
	case <-ctx.Done():
		return ctx.Err()
	}
}

// releaseAfter frees a slot when res is closed. Tunnels and event streams have
// no end to wait for, so theirs is freed at once.
func (l *Limit) releaseAfter(res *message.Response) {
	switch {
	case l == nil:
	case res == nil || res.Body == nil || res.Header.MediaType() == "text/event-stream":
		<-l.slots
	default:
		res.Body = &limitedBody{res.Body, sync.OnceFunc(func() { <-l.slots })}
	}
}

type limitedBody struct {
	message.Body
	release func()
}

func (b *limitedBody) Close() error {
	defer b.release()
	return b.Body.Close()
}
