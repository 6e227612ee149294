package cachecore

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

// A Group runs one piece of work per key for any number of callers, who share
// its state S. The zero value is ready to use. A Group must not be copied.
type Group[K comparable, S any] struct {
	// OnPanic, if set, is told of a run that panicked or called runtime.Goexit.
	// It runs on the flight's goroutine, before Flight.Wait returns.
	OnPanic func(*PanicError)
	// OnEnd, if set, is given the state of each run that has ended, once no Join can
	// find it any more. It runs on the flight's goroutine, before Flight.Wait returns.
	OnEnd func(S)

	// running counts goroutines, including those of flights that have lost their key.
	// A sync.WaitGroup would forbid a Join while Wait is returning.
	running atomic.Int64

	mu      sync.Mutex // guards the fields below, and every increase of running
	flights map[K]*Flight[S]
	idle    chan struct{} // nil unless a Wait is blocked; closed when running reaches zero
}

// A Flight is one run of a Group's work.
type Flight[S any] struct {
	state S
	err   error // set before done is closed

	mu   sync.Mutex    // guards done
	done chan struct{} // nil until a caller waits or the run ends, as many flights have no Wait
}

// A PanicError is the error of a run that panicked or called runtime.Goexit.
type PanicError struct {
	Value any    // what was passed to panic; nil for Goexit
	Stack []byte // of the goroutine that ran it
}

// Error describes the panic, without its stack.
func (e *PanicError) Error() string {
	if e.Value == nil {
		return "cachecore: flight called runtime.Goexit"
	}
	return fmt.Sprintf("cachecore: flight panicked: %v", e.Value)
}

// Join returns the flight running under key if joinable is nil or accepts its
// state. Otherwise it starts one: start makes the state, and run works on it in
// a goroutine that belongs to no caller. The new flight takes over the key, and
// the old one runs on for those who joined it.
//
// joinable and start run under the group's lock and must not call the group. The
// group retains key if it starts a flight.
func (g *Group[K, S]) Join(key K, joinable func(S) bool, start func() S, run func(S) error) (f *Flight[S], started bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f = g.flights[key]
	if f != nil && (joinable == nil || joinable(f.state)) {
		return f, false
	}
	f = &Flight[S]{state: start()}
	if g.flights == nil {
		g.flights = make(map[K]*Flight[S])
	}
	g.flights[key] = f
	g.running.Add(1)
	go g.execute(key, f, run)
	return f, true
}

// Wait returns once none of the group's goroutines is running: every flight has
// ended, and its OnPanic and OnEnd have returned. Join may be called meanwhile
// and afterwards, and a flight that starts before the last has ended is waited
// for too. A run, OnPanic and OnEnd must not call Wait.
func (g *Group[K, S]) Wait() {
	g.mu.Lock()
	if g.running.Load() == 0 {
		g.mu.Unlock()
		return
	}
	if g.idle == nil {
		g.idle = make(chan struct{})
	}
	idle := g.idle
	g.mu.Unlock()
	<-idle
}

// exit is the last act of a flight's goroutine. The last goroutine releases Wait.
func (g *Group[K, S]) exit() {
	if g.running.Add(-1) > 0 {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.idle != nil && g.running.Load() == 0 {
		close(g.idle)
		g.idle = nil
	}
}

func (g *Group[K, S]) execute(key K, f *Flight[S], run func(S) error) {
	defer g.exit()
	defer f.end()
	returned := false
	defer func() {
		g.forget(key, f)
		if g.OnEnd != nil {
			defer g.OnEnd(f.state)
		}
		if returned {
			return
		}
		err := &PanicError{Value: recover(), Stack: debug.Stack()}
		f.err = err
		if g.OnPanic != nil {
			g.OnPanic(err)
		}
	}()
	f.err = run(f.state)
	returned = true
}

// forget frees key, unless a successor has taken it over.
func (g *Group[K, S]) forget(key K, f *Flight[S]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.flights[key] == f {
		delete(g.flights, key)
	}
}

// ended is a closed channel, shared by the flights that end before anyone waits for them.
var ended = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

func (f *Flight[S]) end() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.done == nil {
		f.done = ended
	} else {
		close(f.done)
	}
}

// State returns what start made. Until Wait has returned the run's result, the
// run may be using it.
func (f *Flight[S]) State() S { return f.state }

// Wait returns the run's error, a *PanicError if the run did not return, or
// ctx's error if ctx ends first. Leaving does not affect the flight.
func (f *Flight[S]) Wait(ctx context.Context) error {
	f.mu.Lock()
	if f.done == nil {
		f.done = make(chan struct{})
	}
	done := f.done
	f.mu.Unlock()
	select {
	case <-done:
	case <-ctx.Done():
		select {
		case <-done:
		default:
			return ctx.Err()
		}
	}
	return f.err
}
