package peers

import (
	"context"
	"errors"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
)

const (
	// maxBulk is how many large messages a replica may be sending, and how many replying with.
	// One peer, which may have stopped reading, gets only some of the replies.
	maxBulk, maxBulkEach = 16, 4
	bulkSize             = 64 << 10
	// bulkTries is how many waits for a turn to reply make one timeout.
	bulkTries = 4
)

// call sends a request to a peer, or to this replica if the peer is nil. A peer that fails
// is left out of requests until it answers again.
func (f *Fleet) call(ctx context.Context, to *peer, req *wire.Request) (*wire.Reply, error) {
	if to == nil {
		return f.answer(ctx, "", req, func(int64) bool { return true }), nil
	}
	reply, err := f.callWithin(ctx, f.self.Timeout, to, req)
	if err != nil && ctx.Err() == nil {
		f.roster.noteFailure(to, err)
	}
	return reply, err
}

func (f *Fleet) callWithin(ctx context.Context, patience time.Duration, to *peer, req *wire.Request) (reply *wire.Reply, err error) {
	// A fill reuses its context, so the network is not given that.
	bounded, cancel := context.WithTimeout(f.self.Life, patience)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	data, err := f.network.Call(bounded, to.Member, wire.Encode(req))
	if err == nil {
		reply, err = wire.Decode[wire.Reply](data)
	}
	switch {
	case err != nil:
	case reply.Error != "":
		err = errors.New(reply.Error)
	case req.Sync != nil && reply.Synced == nil || req.Claim != nil && reply.Verdict == nil || req.Copy != nil && reply.Copied == nil:
		err = wire.ErrMalformed
	}
	if err != nil && ctx.Err() == nil {
		f.self.Errors.Add(1)
	}
	return reply, err
}

// handle is the mesh.Handler.
func (f *Fleet) handle(ctx context.Context, from string, data []byte, send func([]byte)) {
	req, err := wire.Decode[wire.Request](data)
	if err != nil {
		f.self.Errors.Add(1)
		send(wire.Encode(&wire.Reply{Error: "this replica's message was refused: " + err.Error()}))
		return
	}
	f.rename(req)
	var taken []chan struct{}
	send(wire.Encode(f.answer(ctx, from, req, func(size int64) bool {
		if size <= bulkSize {
			return true
		}
		semaphores := []chan struct{}{f.replying}
		f.roster.update(from, func(p *peer) { semaphores = []chan struct{}{p.replying, f.replying} })
		patience := time.After(f.self.Timeout / bulkTries)
		for _, semaphore := range semaphores {
			select {
			case semaphore <- struct{}{}:
				taken = append(taken, semaphore)
			case <-patience:
				return false
			}
		}
		return true
	})))
	for _, semaphore := range taken {
		<-semaphore
	}
}

// makeRoom waits for a turn to send a reply of some size, and reports whether it has got one.
// It is called at most once for a request, before the reply is built.
type makeRoom func(size int64) bool

func (f *Fleet) answer(ctx context.Context, from string, req *wire.Request, room makeRoom) *wire.Reply {
	var reply wire.Reply
	var err error
	switch {
	case req.Sync != nil:
		reply.Synced, err = f.answerSync(ctx, from, req.Sync)
	case req.Claim != nil:
		reply.Verdict = f.answerClaim(ctx, req.Claim, room)
	case req.Renew != nil:
		f.owned.renew(req.Renew)
	case req.Finish != nil:
		f.answerFinish(req.Finish, from == "")
	case req.Copy != nil:
		reply.Copied = f.answerCopy(req.Copy, room)
	default:
		err = errors.New("this release does not know the request")
	}
	if err != nil {
		reply.Error = err.Error()
	}
	return &reply
}
