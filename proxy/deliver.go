package proxy

import (
	"context"
	"fmt"
	"io"
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// deliverStored answers with a complete response. Without validators or a
// range, that is one write of bytes prepared when it was stored.
func (x *exchange) deliverStored(r *store.Response, outcome vocab.Outcome, reason vocab.Reason) {
	x.announce(outcome, reason, r)
	x.sendStored(r)
}

func (x *exchange) sendStored(r *store.Response) {
	if r.Compressible {
		r = x.compressed(r)
	}
	if r.Loan != nil {
		r.Loan.Acquire()
		defer r.Loan.Release()
	}
	if !x.conditional && len(r.Trailer) == 0 {
		x.status = int(r.Status)
		if x.client.Send(r.Head, x.extra, r.Body) == nil && x.req.Method != http.MethodHead {
			x.sent = int64(len(r.Body))
		}
		return
	}
	res := r.Message()
	if !message.Bodiless(res.Status) {
		res.Body = message.Bytes(r.Body, r.Trailer)
	}
	if x.tailor(res); len(r.Trailer) > 0 && res.Status == int(r.Status) {
		res.Length = message.Unknown // a trailer can only follow chunks
	}
	x.stream(res)
}

// deliverFill answers from a fill, as its body arrives.
func (x *exchange) deliverFill(ctx context.Context, s seat) {
	f := s.fill
	o := &f.outcome
	outcome, reason := s.outcome(), o.reason
	switch negative := o.response.Kind == store.Negative; {
	case o.shared && negative:
		outcome, reason, x.forward = vocab.Negative, vocab.NegativeEntry, ""
	case o.shared:
		outcome, reason, x.forward = vocab.Hit, vocab.Fleet, ""
	case !s.leader && negative:
		reason = vocab.NegativeEntry
	case !s.leader:
		reason = vocab.None
	}
	announce := func() {
		if x.announce(outcome, reason, o.response); s.leader {
			x.extra = o.withheld.AppendTo(x.extra)
		}
	}
	if whole := x.wholeResponse(ctx, s); whole != nil {
		announce()
		x.sendStored(whole)
		return
	}

	defer context.AfterFunc(ctx, func() { _ = s.body.Close() })()
	res := o.response.Message()
	res.Body = s.body
	if res.Length == message.Unknown && x.wantsPart(res) {
		var kept bool
		if res.Length, kept = s.body.awaitLength(); !kept {
			_ = s.body.Close()
			x.pass(vocab.TooLarge)
			return
		}
	} else if res.Length == message.Unknown {
		res.Body = &resumingBody{
			Body: s.body, status: res.Status, etag: res.Header.Get("ETag"),
			refetch: func() *fetched { return x.p.fetch(ctx, &x.route, x.fillRequest(), nil) },
		}
		defer res.Body.Close() //nolint:errcheck // it cannot fail
	}
	announce()
	x.tailor(res)
	x.stream(res)
}

// wholeResponse returns a fill's response if it is complete. Only then can it
// be compressed, which is worth a short wait.
func (x *exchange) wholeResponse(ctx context.Context, s seat) *store.Response {
	o := &s.fill.outcome
	if o.whole {
		return o.response
	}
	if !o.response.Compressible || x.coding() == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, compressWait)
	defer cancel()
	if s.flight.Wait(ctx) != nil {
		return nil
	}
	return s.fill.final
}

// maxSkip is how much of an unshareable response is read and dropped to reach a
// range. Further in, it is cheaper to ask the upstream for the range itself.
const maxSkip = 1 << 20

// deliverUnshared answers a leader with the response that was fetched for it.
func (x *exchange) deliverUnshared(ctx context.Context, f *fill) {
	res := <-f.handover
	defer f.cancel()
	defer res.Close()
	defer context.AfterFunc(ctx, f.cancel)()
	// It is personal, so it has to be made from all that may identify the client.
	// Nothing else is worth a repeat, which would spoil a link that works once;
	// and a query whose response is personal may have changed something.
	again := x.blind && !x.isQuery && f.outcome.reason != vocab.TooLarge && f.outcome.reason != vocab.NoMemory
	if x.wantsPart(res) && !again {
		status, part := rfc9111.Range(x.req.Header, res.Header, max(res.Length, 0), x.now)
		again = status == http.StatusOK || part.Start > maxSkip
	}
	if again {
		res.Close()
		x.pass(f.outcome.reason)
		return
	}
	x.announce(vocab.Pass, f.outcome.reason, nil)
	tailored := *res
	tailored.Header = forClients(res.Header)
	x.tailor(&tailored)
	x.stream(&tailored)
}

func (x *exchange) wantsPart(res *message.Response) bool {
	return x.conditional && res.Status == http.StatusOK && x.req.Method == http.MethodGet && x.req.Header.Has("Range")
}

// tailor applies the client's validators and range to a whole response.
func (x *exchange) tailor(res *message.Response) {
	if !x.conditional || res.Status/100 != 2 {
		return
	}
	status, size := rfc9111.Precondition(x.req.Header, res.Header, x.now), res.Length
	var part rfc9111.Span
	if status == 0 && x.wantsPart(res) {
		status, part = rfc9111.Range(x.req.Header, res.Header, size, x.now)
	}
	switch status {
	case http.StatusPartialContent:
		res.Header = res.Header.Without("Content-MD5", "Content-Digest", "Trailer").
			With("Content-Range", fmt.Sprintf("bytes %d-%d/%d", part.Start, part.Start+part.Length-1, size))
		res.Status, res.Phrase, res.Length, res.Body = status, "", part.Length, &partBody{res.Body, part}
	case http.StatusNotModified:
		*res = message.Response{Status: status, Header: rfc9111.WithoutContent(res.Header)}
	case http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
		// The lifetime is the content's: a cache further on must not give it to this answer.
		header := rfc9111.WithoutContent(res.Header).Without("Cache-Control", "CDN-Cache-Control", "Surrogate-Control", "Expires")
		if status == http.StatusRequestedRangeNotSatisfiable {
			header = header.With("Content-Range", fmt.Sprintf("bytes */%d", size))
		}
		*res = message.Response{Status: status, Header: header}
	}
}

// partBody is a range of another body.
type partBody struct {
	message.Body
	left rfc9111.Span
}

func (b *partBody) Read(p []byte) (n int, err error) {
	if seeker, ok := b.Body.(io.Seeker); ok {
		_, err = seeker.Seek(b.left.Start, io.SeekCurrent)
	} else if b.left.Start > 0 {
		_, err = io.CopyN(io.Discard, b.Body, b.left.Start)
	}
	if b.left.Start = 0; err != nil {
		return 0, io.ErrUnexpectedEOF
	}
	n, err = b.Body.Read(p[:min(int64(len(p)), b.left.Length)])
	if b.left.Length -= int64(n); b.left.Length == 0 {
		err = io.EOF
	}
	return n, err
}

// Trailer is empty: the whole's describes other bytes, and may not have arrived.
func (*partBody) Trailer() message.Header { return nil }

func (x *exchange) stream(res *message.Response) {
	x.status = res.Status
	x.sent, _ = x.client.Stream(res, x.extra) // a failure has ended the connection
}

func (x *exchange) inform(res *message.Response) {
	res.Header = forClients(res.Header)
	x.client.Inform(res)
}

// refuse answers with an error of Larder's own.
func (x *exchange) refuse(status int, reason vocab.Reason, cause string) {
	res := message.Text(status, cause)
	res.Header = append(res.Header, dateField(x.now), message.Field{Name: "Cache-Control", Value: "no-store"})
	x.forward = ""
	x.announce(vocab.Pass, reason, nil)
	x.stream(res)
}
