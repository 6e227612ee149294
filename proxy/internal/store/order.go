package store

import (
	"iter"
	"slices"
	"sort"
)

const (
	maxBlock  = 256 // objects in a block before it is split
	blockStep = 32  // objects by which a block's capacity grows
	orderSize = 10  // a block's bytes for each object: a pointer, at the average load
)

// order divides the objects into blocks by ranges of their keys. Within a block
// they are unsorted, and whoever reads one sorts it without the lock. A write thus
// compares its key with the bounds of blocks alone, where a B-tree would have to
// read several other objects and their keys from cold memory.
//
// It is guarded by Store.mu.
type order struct {
	blocks []block // ascending; the first has an empty low
	last   int     // the block of the latest write
}

type block struct {
	low     string // its keys are at least this, and those of the block before are less
	objects []*Object
	tally
}

// tally counts the objects that clients are answered from, and those that may
// have a forwarded host.
type tally struct{ served, forwarded int32 }

func (t *tally) count(o *Object, forwarded bool, delta int32) {
	if o.Kind.Served() {
		t.served += delta
	}
	if forwarded {
		t.forwarded += delta
	}
}

// locate returns the number of the block that holds a key.
func (x *order) locate(key string) int {
	if i := x.last; i < len(x.blocks) && x.blocks[i].low <= key && (i+1 == len(x.blocks) || key < x.blocks[i+1].low) {
		return i
	}
	x.last = sort.Search(len(x.blocks), func(i int) bool { return x.blocks[i].low > key }) - 1
	return x.last
}

func (x *order) add(o *Object, forwarded bool) {
	i := x.locate(o.Key)
	b := &x.blocks[i]
	if len(b.objects) == cap(b.objects) {
		b.objects = withRoom(b.objects)
	}
	b.objects = append(b.objects, o)
	b.count(o, forwarded, +1)
	if len(b.objects) >= maxBlock {
		x.split(i)
	}
}

func withRoom(objects []*Object) []*Object {
	return append(slices.Grow([]*Object(nil), len(objects)+blockStep), objects...)
}

// split divides a block at the median of a sample of its keys.
func (x *order) split(i int) {
	b := &x.blocks[i]
	var sample [15]string
	for n := range sample {
		sample[n] = b.objects[n*len(b.objects)/len(sample)].Key
	}
	slices.Sort(sample[:])
	upper, lower := block{low: sample[len(sample)/2]}, 0
	for n, o := range b.objects {
		if o.Key < upper.low {
			b.objects[n], b.objects[lower] = b.objects[lower], o
			lower++
		}
	}
	if lower == 0 { // the sample was mostly the variants of one key
		return
	}
	upper.objects = withRoom(b.objects[lower:])
	for _, o := range upper.objects {
		subject := o.Subject()
		upper.count(o, b.forwarded > 0 && subject.Forwarded(), +1)
	}
	b.objects = slices.Clone(b.objects[:lower])
	b.tally = tally{b.served - upper.served, b.forwarded - upper.forwarded}
	x.blocks = slices.Insert(x.blocks, i+1, upper)
}

func (x *order) remove(o *Object, forwarded bool) {
	i := x.locate(o.Key)
	b := &x.blocks[i]
	left := len(b.objects) - 1
	b.objects[slices.Index(b.objects, o)] = b.objects[left]
	b.objects[left] = nil
	b.objects = b.objects[:left]
	b.count(o, forwarded, -1)
	switch {
	case i > 0 && x.belongTogether(i-1):
		x.merge(i - 1)
	case i+1 < len(x.blocks) && x.belongTogether(i):
		x.merge(i)
	case cap(b.objects)-left > 3*blockStep:
		b.objects = slices.Clone(b.objects)
	}
}

// belongTogether reports whether a block and the next are too small to stay apart.
func (x *order) belongTogether(i int) bool {
	a, b := len(x.blocks[i].objects), len(x.blocks[i+1].objects)
	return a == 0 || b == 0 || a+b <= maxBlock/4
}

func (x *order) merge(i int) {
	b, next := &x.blocks[i], &x.blocks[i+1]
	b.objects = slices.Concat(b.objects, next.objects)
	b.tally = tally{b.served + next.served, b.forwarded + next.forwarded}
	x.blocks = slices.Delete(x.blocks, i+1, i+2)
}

// span is a range of keys, with the tally of its block when it was read.
type span struct {
	low, high string // high is excluded, and is empty in the last span
	tally
}

// stem returns what all keys in the span start with.
func (sp span) stem() string {
	n := 0
	for n < len(sp.low) && n < len(sp.high) && sp.low[n] == sp.high[n] {
		n++
	}
	return sp.low[:n]
}

func (sp span) endsAfter(key string) bool { return sp.high == "" || key < sp.high }

// spanOf returns the part of a block from a key on.
func (x *order) spanOf(i int, from string) span {
	b := &x.blocks[i]
	sp := span{low: b.low, tally: b.tally}
	if i+1 < len(x.blocks) {
		sp.high = x.blocks[i+1].low
	}
	if from > b.low {
		sp.low = from
		for _, o := range b.objects {
			if o.Key < from {
				sp.count(o, false, -1)
			}
		}
	}
	return sp
}

// spans yields ascending ranges that hold every key once, however blocks are split
// and merged meanwhile. It holds no lock while it yields.
func (s *Store) spans() iter.Seq[span] {
	return func(yield func(span) bool) {
		var room [128]span
		for from, more := "", true; more; more = from != "" {
			batch := room[:0]
			s.mu.Lock()
			for i := s.order.locate(from); i < len(s.order.blocks) && len(batch) < len(room); i++ {
				batch = append(batch, s.order.spanOf(i, from))
			}
			s.mu.Unlock()
			for _, sp := range batch {
				if !yield(sp) {
					return
				}
				from = sp.high
			}
		}
	}
}

// within returns the objects in a span, unsorted and not pinned.
func (s *Store) within(sp span) (objects []*Object) {
	s.mu.Lock()
	for i := s.order.locate(sp.low); i < len(s.order.blocks) && sp.endsAfter(s.order.blocks[i].low); i++ {
		objects = append(objects, s.order.blocks[i].objects...)
	}
	s.mu.Unlock()
	return slices.DeleteFunc(objects, func(o *Object) bool { return o.Key < sp.low || !sp.endsAfter(o.Key) })
}
