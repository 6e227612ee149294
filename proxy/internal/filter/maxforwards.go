package filter

import (
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// MaxForwards answers an OPTIONS or a TRACE that may not be forwarded again (RFC 9110 sections
// 9.3.7 and 9.3.8).
type MaxForwards struct{}

// Apply implements Filter.
func (MaxForwards) Apply(x *Exchange) (result engine.Result, answered bool) {
	hops, limited := x.Request.MaxForwards()
	if !limited || hops > 0 {
		return result, false
	}
	res := &message.Response{Status: http.StatusOK, Header: message.Header{message.DateField(x.Arrived), allow}}
	if x.Request.Method == http.MethodTrace {
		echo := reflection(x.Request)
		res.Header = append(res.Header, message.Field{Name: "Content-Type", Value: "message/http"})
		res.Length, res.Body = int64(len(echo)), message.Bytes(echo, nil)
	}
	return engine.Local(res, vocab.MaxForwards, x.Arrived), true
}

// reflection returns a request's head with only the fields that are known to be
// harmless. Any other, and the query, may hold a credential, also one that a proxy
// in front has added and the client must not see.
func reflection(req *message.Request) []byte {
	shown := message.Header{{Name: "Host", Value: req.Host}}
	for _, f := range req.Header {
		if f.IsAny("Via", "Max-Forwards", "User-Agent", "Accept", "Accept-Encoding", "Accept-Language") {
			shown = append(shown, f)
		}
	}
	line := req.Method + " " + message.PathOf(req.Target) + " HTTP/" + req.Version + "\r\n"
	return append(shown.AppendTo([]byte(line)), "\r\n"...)
}
