package filter

import (
	"strings"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Challenge answers a certificate authority's HTTP challenge (RFC 8555 section 8.3). It is
// given each request that may be one, and returns nil for those that are not.
type Challenge func(*message.Request) *message.Response

// Apply implements Filter.
func (answer Challenge) Apply(x *Exchange) (result engine.Result, answered bool) {
	if x.Request.Scheme == "https" || !strings.HasPrefix(x.Request.Target, "/.well-known/acme-challenge/") {
		return result, false
	}
	if x.Caller == nil {
		return result, true
	}
	x.Caller.WillWait() // The answer may lie on the disk.
	res := answer(x.Request)
	if res == nil {
		return result, false
	}
	return engine.Local(res, vocab.Challenge, x.Arrived), true
}
