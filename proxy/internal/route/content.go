package route

import (
	"bytes"
	"io"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// readContent reads a cached POST's body if it is within the rule's limit, and lifts
// the bypass.
func (r *Route) readContent() {
	req, limit := r.Request, int64(r.rule.Key.Body.Value)
	r.Bypass = vocab.RequestBody
	if req.Length > limit {
		return
	}
	if req.Body != nil {
		content, err := io.ReadAll(io.LimitReader(req.Body, limit+1))
		if err != nil {
			r.Refusal.Status, r.Refusal.Cause = message.BodyFailure(err)
			return
		}
		req.Header = req.Header.Without("Expect") // reading has answered it
		if int64(len(content)) > limit {
			req.Body = &rejoinedBody{req.Body, bytes.NewReader(content)}
			return
		}
		req.Body, req.Length, req.Sized = nil, int64(len(content)), true
		if len(content) > 0 {
			r.Content = content
		}
	}
	r.Bypass, r.Header = vocab.None, req.Header
}

// rejoinedBody is a body whose start has been read already.
type rejoinedBody struct {
	message.Body
	start *bytes.Reader
}

func (b *rejoinedBody) Read(p []byte) (int, error) {
	if b.start.Len() > 0 {
		return b.start.Read(p)
	}
	return b.Body.Read(p)
}
