package fleet

import (
	"context"
	"time"
)

// Pause waits, and returns false if ctx ends first.
func Pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// Signal tells one goroutine that it has work. Any number of calls of Wake before it looks count as one.
type Signal chan struct{}

// NewSignal returns one that has not been woken.
func NewSignal() Signal { return make(Signal, 1) }

// Wake never blocks.
func (s Signal) Wake() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Await waits for Wake, and returns false if ctx ends first.
func (s Signal) Await(ctx context.Context) bool {
	select {
	case <-s:
		return true
	case <-ctx.Done():
		return false
	}
}
