package cache

import (
	"bytes"
	"io"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// readContent reads a cached POST's body if it is within the policy's limit, and lifts
// the bypass.
func (a *Answer) readContent() {
	req, limit := a.Request, a.policy.MaxContent
	a.Bypass = vocab.RequestBody
	if req.Length > limit {
		return
	}
	if req.Body != nil {
		content, err := io.ReadAll(io.LimitReader(req.Body, limit+1))
		if err != nil {
			status, cause := message.BodyFailure(err)
			a.Result = engine.Refusal(status, vocab.BadRequest, cause, a.Arrived)
			return
		}
		req.Header = req.Header.Without("Expect") // reading has answered it
		if int64(len(content)) > limit {
			req.Body = &rejoinedBody{req.Body, bytes.NewReader(content)}
			return
		}
		req.Body, req.Length, req.Sized = nil, int64(len(content)), true
		if len(content) > 0 {
			a.Content = content
		}
	}
	a.Bypass, a.Header = vocab.None, req.Header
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
