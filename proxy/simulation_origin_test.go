package proxy

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/larder-cache/larder/internal/soak"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// simOrigin is an engine.Origin that acts out the site's replies.
type simOrigin struct {
	site    *soak.Site
	latency time.Duration // the most that a round trip takes
	open    atomic.Int64  // bodies that have not been closed

	mu     sync.Mutex
	random *rand.Rand
}

var errReset = errors.New("the connection was reset")

// travel takes the time of a round trip across the network, unless ctx ends first.
func (o *simOrigin) travel(ctx context.Context) error {
	o.mu.Lock()
	d := upTo(o.random, o.latency)
	o.mu.Unlock()
	return sleep(ctx, d)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (o *simOrigin) Do(ctx context.Context, req *message.Request, _ message.Inform) (*message.Response, error) {
	// The site acts on a request at once, so that a later one never gets an older
	// version. All the time on the network is spent by the answer.
	req = req.Clone()
	if req.Method == http.MethodPut {
		res := &message.Response{Status: http.StatusOK, Header: message.FromHTTP(o.site.Write(req.Target))}
		return res, o.travel(ctx)
	}
	header := http.Header{}
	req.Header.AddTo(header)
	reply := o.site.Reply(ctx, req.Method, req.Target, header)
	if reply.Answered != nil {
		defer reply.Answered()
	}
	if reply.Hang && sleep(ctx, soak.UpstreamTimeout) == nil {
		return nil, message.ErrTimeout
	}
	if err := o.travel(ctx); err != nil || reply.Reset {
		return nil, errors.Join(err, errReset)
	}

	res := &message.Response{Status: reply.Status, Header: message.FromHTTP(reply.Header).EndToEnd(nil), Length: message.Unknown}
	if length, sized := message.ParseDigits(reply.Header.Get("Content-Length")); sized {
		res.Length = length
	}
	if req.Method != http.MethodHead && !message.Bodiless(res.Status) && res.Length != 0 {
		o.open.Add(1)
		res.Body = &simBody{origin: o, ctx: ctx, reply: reply, part: reply.First}
	}
	return res, nil
}

// simBody is a reply's body. Like a connection, it gives a few bytes at a time.
type simBody struct {
	origin *simOrigin
	ctx    context.Context //nolint:containedctx // it aborts the response, as in package upstream
	reply  soak.Reply
	part   string // what is left of First or of Rest
	last   bool   // part is of Rest
	closed atomic.Bool
}

func (b *simBody) Read(p []byte) (n int, err error) {
	if b.part == "" && !b.last {
		if b.reply.Pause != nil {
			b.reply.Pause()
		}
		if b.reply.Truncate {
			return 0, io.ErrUnexpectedEOF
		}
		b.part, b.last = b.reply.Rest, true
	}
	if b.closed.Load() || b.ctx.Err() != nil {
		return 0, errReset
	}
	const packet = 700
	n = copy(p[:min(len(p), packet)], b.part)
	b.part = b.part[n:]
	// The end comes with the last bytes of some bodies, and after those of others.
	if b.last && b.part == "" && n%2 == 0 {
		err = io.EOF
	}
	return n, err
}

func (b *simBody) Ready() bool { return b.part != "" || b.last || b.reply.Pause == nil }

func (b *simBody) Close() error {
	if !b.closed.Swap(true) {
		b.origin.open.Add(-1)
	}
	return nil
}

func (*simBody) Trailer() message.Header { return nil }
