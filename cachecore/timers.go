package cachecore

import (
	"time"
)

// timers is a binary min-heap of the entries that have a deadline.
type timers[K comparable, V any] []*entry[K, V]

// due returns the entry with the earliest deadline if that has come, else nil.
func (t timers[K, V]) due(now time.Duration) *entry[K, V] {
	if len(t) == 0 || now < t[0].deadline {
		return nil
	}
	return t[0]
}

func (t *timers[K, V]) add(e *entry[K, V]) {
	if e.deadline != never {
		*t = append(*t, e)
		t.sift(len(*t)-1, e)
	}
}

func (t *timers[K, V]) remove(e *entry[K, V]) {
	if e.deadline == never {
		return
	}
	heap, n := *t, len(*t)-1
	last := heap[n]
	heap[n] = nil
	heap = heap[:n]
	if last != e {
		heap.sift(int(e.timer), last)
	}
	if cap(heap) > 64 && n < cap(heap)/4 {
		heap = append(timers[K, V](nil), heap...)
	}
	*t = heap
}

// sift puts e where it belongs, starting from the vacant index i.
func (t timers[K, V]) sift(i int, e *entry[K, V]) {
	for parent := (i - 1) / 2; i > 0 && e.deadline < t[parent].deadline; parent = (i - 1) / 2 {
		t.put(i, t[parent])
		i = parent
	}
	for child := 2*i + 1; child < len(t); child = 2*i + 1 {
		if child+1 < len(t) && t[child+1].deadline < t[child].deadline {
			child++
		}
		if e.deadline <= t[child].deadline {
			break
		}
		t.put(i, t[child])
		i = child
	}
	t.put(i, e)
}

func (t timers[K, V]) put(i int, e *entry[K, V]) {
	t[i], e.timer = e, uint32(i)
}
