package upstream

import (
	"sync"
	"sync/atomic"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Limits on what is kept of bodies that may have to be sent again. Flow control lets
// little of a body out before a refusal: common servers open with 64 KiB to 1 MiB.
const (
	maxReplay     = 2 << 20
	maxAllReplays = 32 << 20 // for one upstream
	assuredReplay = 64 << 10 // what a body may keep whatever the others do
)

// replay is a request's body that keeps its start, so that it can be sent again if an
// HTTP/2 server turns the request away unprocessed.
//
// While it can be rewound, a goroutine of its own reads from the client. An attempt
// can then be stopped in mid-read without closing the client's body.
type replay struct {
	message.Body               // the client's
	total        *atomic.Int64 // what all replays of the upstream keep

	mu       sync.Mutex
	changed  sync.Cond
	kept     []byte
	next     int   // where in kept the attempt has got to
	err      error // what follows kept
	fetching bool
	stopped  bool
	spent    bool // it cannot be rewound, and kept does not count toward total
}

func newReplay(body message.Body, total *atomic.Int64) *replay {
	r := &replay{Body: body, total: total}
	r.changed.L = &r.mu
	return r
}

// Read is for the last attempt, and so keeps nothing.
func (r *replay) Read(p []byte) (int, error) {
	r.spend()
	return r.readAndKeep(p)
}

func (r *replay) readAndKeep(p []byte) (int, error) {
	if n, direct, err := r.readKept(p); !direct {
		return n, err
	}
	return r.Body.Read(p)
}

// readKept waits for more of the body, unless that can be read directly.
func (r *replay) readKept(p []byte) (n int, direct bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for ; ; r.changed.Wait() {
		switch {
		case r.stopped:
			return 0, false, message.ErrClosed
		case r.next < len(r.kept) || r.err != nil:
			n = copy(p, r.kept[r.next:])
			r.next += n
			if r.next < len(r.kept) {
				return n, false, nil
			}
			r.trim()
			return n, false, r.err
		case r.fetching:
		case r.spent:
			return 0, true, nil
		default:
			r.fetching = true
			go r.fetch()
		}
	}
}

// fetch makes one read from the client.
func (r *replay) fetch() {
	buf := message.GetBuffer()
	defer buf.Release()
	n, err := r.Body.Read(buf[:])
	r.mu.Lock()
	defer r.mu.Unlock()
	r.kept, r.err, r.fetching = append(r.kept, buf[:n]...), err, false
	if !r.spent {
		crowded := r.total.Add(int64(n)) > maxAllReplays
		if len(r.kept) > maxReplay || crowded && len(r.kept) > assuredReplay {
			r.spendLocked()
		}
	}
	r.changed.Broadcast()
}

// stop ends the attempt's reading. It closes the client's body only if no other
// attempt can follow.
func (r *replay) stop() error {
	r.mu.Lock()
	r.stopped = true
	spent := r.spent
	r.changed.Broadcast()
	r.mu.Unlock()
	if spent {
		return r.Close()
	}
	return nil
}

// rewind prepares for another attempt, and reports whether there can be one. A nil
// replay stands for no body.
func (r *replay) rewind() bool {
	if r == nil {
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.spent {
		r.next, r.stopped = 0, false
	}
	return !r.spent
}

// spend gives up the means to rewind.
func (r *replay) spend() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.spendLocked()
}

func (r *replay) spendLocked() {
	if !r.spent {
		r.spent = true
		r.total.Add(-int64(len(r.kept)))
		r.trim()
	}
}

// trim lets go of what no attempt will read.
func (r *replay) trim() {
	if r.spent && r.next == len(r.kept) {
		r.kept, r.next = nil, 0
	}
}
