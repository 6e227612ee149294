package respond

import (
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// cutToRequest applies the client's validators and range to a whole response, in place. If
// the answer is a part of the body, open provides it.
//
// ranges is false where the client is offered a coding. It may then hold the start of
// the plain body or of a compressed one, and a date in If-Range does not tell which.
func cutToRequest(res *message.Response, plan *engine.Plan, now time.Time, ranges bool, open func(rfc9111.Span) message.Body) {
	size := res.Length
	status, part := plan.Cut(res, now, ranges)
	if status == res.Status {
		return
	}
	switch status {
	case http.StatusPartialContent:
		res.Header = res.Header.Without("Content-MD5", "Content-Digest", "Trailer").
			With("Content-Range", fmt.Sprintf("bytes %d-%d/%d", part.Start, part.End()-1, size))
		res.Status, res.Phrase, res.Length, res.Body = status, "", part.Length, open(part)
	case http.StatusNotModified:
		*res = message.Response{Status: status, Header: rfc9111.DeleteContent(res.Header)}
	case http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
		// The lifetime is the content's: a cache further on must not give it to this answer.
		header := rfc9111.DeleteContent(res.Header).Without("Cache-Control", "CDN-Cache-Control", "Surrogate-Control", "Expires")
		if status == http.StatusRequestedRangeNotSatisfiable {
			header = header.With("Content-Range", fmt.Sprintf("bytes */%d", size))
		}
		*res = message.Response{Status: status, Header: header}
	}
}

// skipTo returns a way to open a part of a body, of which nothing has been read.
func skipTo(whole message.Body) func(rfc9111.Span) message.Body {
	return func(part rfc9111.Span) message.Body {
		if seeker, ok := whole.(message.Seeker); ok {
			seeker.Narrow(part.Start, part.Length)
			return whole
		}
		return &partBody{whole, part}
	}
}

type partBody struct {
	message.Body
	left rfc9111.Span
}

// Trailer is empty. That of the whole describes other bytes, and may not have arrived.
func (*partBody) Trailer() message.Header { return nil }

func (b *partBody) Read(p []byte) (n int, err error) {
	if skip := b.left.Start; skip > 0 {
		b.left.Start = 0
		if _, err := io.CopyN(io.Discard, b.Body, skip); err != nil {
			return 0, io.ErrUnexpectedEOF
		}
	}
	n, err = b.Body.Read(p[:min(int64(len(p)), b.left.Length)])
	b.left.Length -= int64(n)
	if b.left.Length == 0 {
		err = io.EOF
	}
	return n, err
}
