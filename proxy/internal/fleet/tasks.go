package fleet

import (
	"context"
	"sync"
)

// Tasks is the work that goes on in the background, so that Close can end it and wait for it.
type Tasks struct {
	Life context.Context //nolint:containedctx // it ends with Stop, and so must every task

	stop    context.CancelFunc
	mu      sync.RWMutex // keeps a task from starting while Stop is called
	running sync.WaitGroup
}

// NewTasks returns an empty set of tasks.
func NewTasks() *Tasks {
	t := new(Tasks)
	t.Life, t.stop = context.WithCancel(context.Background())
	return t
}

// Go runs a task on a new goroutine. After Stop it does nothing, and returns false.
func (t *Tasks) Go(task func()) (started bool) {
	if !t.add() {
		return false
	}
	go func() {
		defer t.running.Done()
		task()
	}()
	return true
}

// Do is like Go, but runs the task on the caller's goroutine.
func (t *Tasks) Do(task func()) (ran bool) {
	if !t.add() {
		return false
	}
	defer t.running.Done()
	task()
	return true
}

func (t *Tasks) add() bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.Life.Err() != nil {
		return false
	}
	t.running.Add(1)
	return true
}

// Stop ends Life, and refuses further tasks.
func (t *Tasks) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stop()
}

// Wait returns when all tasks have ended. It comes after Stop.
func (t *Tasks) Wait() { t.running.Wait() }
