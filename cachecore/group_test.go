package cachecore

import (
	"bytes"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

// A gate is the state of a flight that ends with the error sent to it.
type gate chan error

func newGate() gate      { return make(gate, 1) }
func await(g gate) error { return <-g }

func TestSupersededFlightLeavesItsSuccessor(t *testing.T) {
	var g Group[int, gate]
	old, _ := g.Join(1, nil, newGate, await)
	successor, started := g.Join(1, func(gate) bool { return false }, newGate, await)
	equal(t, "started after a refusal to join", started, true)

	old.State() <- errLoad
	equal(t, "old flight failed", errors.Is(old.Wait(t.Context()), errLoad), true)
	joined, started := g.Join(1, nil, newGate, await)
	equal(t, "joined the successor", joined == successor && !started, true)

	successor.State() <- nil
	equal(t, "successor's error", successor.Wait(t.Context()), nil)
	equal(t, "flights", len(g.flights), 0)
}

func TestOnEndComesWhenNobodyCanJoin(t *testing.T) {
	var g Group[int, gate]
	var ended gate
	g.OnEnd = func(state gate) {
		equal(t, "flights", len(g.flights), 0)
		ended = state
	}
	f, _ := g.Join(1, nil, newGate, await)
	f.State() <- nil
	equal(t, "error", f.Wait(t.Context()), nil)
	equal(t, "the state that has ended", ended, f.State())
}

func TestRunThatDoesNotReturn(t *testing.T) {
	for name, exit := range map[string]func(){"panic": func() { panic("boom") }, "Goexit": runtime.Goexit} {
		t.Run(name, func(t *testing.T) {
			var told *PanicError
			g := Group[int, gate]{OnPanic: func(p *PanicError) { told = p }}
			f, _ := g.Join(1, nil, newGate, func(gate) error { exit(); return nil })
			p, ok := errors.AsType[*PanicError](f.Wait(t.Context()))
			if !ok || p != told || !bytes.Contains(p.Stack, []byte("TestRunThatDoesNotReturn")) {
				t.Fatalf("Wait returned %v and OnPanic got %v", p, told)
			}
			equal(t, "flights", len(g.flights), 0)
		})
	}
}

func TestPanicInStartReleasesTheGroup(t *testing.T) {
	var g Group[int, gate]
	func() {
		defer func() { equal(t, "panicked", recover() != nil, true) }()
		g.Join(1, nil, func() gate { panic("boom") }, await)
	}()
	f, started := g.Join(1, nil, newGate, await)
	f.State() <- nil
	equal(t, "started", started, true)
}

func TestGroupWaitOutlastsEveryGoroutine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		onEnd := make(chan struct{})
		g := Group[int, gate]{OnEnd: func(gate) { <-onEnd }}
		g.Wait()

		superseded, _ := g.Join(1, nil, newGate, await)
		successor, _ := g.Join(1, func(gate) bool { return false }, newGate, await)
		var returned atomic.Int64
		for range 2 {
			go func() {
				g.Wait()
				returned.Add(1)
			}()
		}
		synctest.Wait()
		late, _ := g.Join(2, nil, newGate, func(state gate) error { panic(await(state)) })

		for _, f := range []*Flight[gate]{successor, superseded, late} {
			f.State() <- errLoad
			synctest.Wait()
			equal(t, "calls of Wait that returned before OnEnd", returned.Load(), 0)
			onEnd <- struct{}{}
		}
		synctest.Wait()
		equal(t, "calls of Wait that have returned", returned.Load(), 2)
	})
}

func TestGroupWaitBesideJoins(t *testing.T) {
	var g Group[int, gate]
	var wg sync.WaitGroup
	for key := range 4 {
		wg.Go(func() {
			for range 2000 {
				ran := false
				g.Join(key, nil, newGate, func(gate) error {
					ran = true
					return nil
				})
				g.Wait()
				if !ran {
					t.Error("Wait returned before the run")
				}
			}
		})
	}
	wg.Wait()
}
