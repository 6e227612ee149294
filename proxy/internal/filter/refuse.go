package filter

import (
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Refuse answers every request with an error.
type Refuse struct {
	Status int
	Cause  string
}

// Apply implements Filter.
func (f Refuse) Apply(x *Exchange) (engine.Result, bool) {
	reason := vocab.BadRequest
	if f.Status == http.StatusServiceUnavailable {
		reason = vocab.Overloaded
	}
	result := engine.Refusal(f.Status, reason, f.Cause, x.Arrived)
	if f.Status == http.StatusMethodNotAllowed { // RFC 9110 section 15.5.6
		result.Response.Header = append(result.Response.Header, allow)
	}
	return result, true
}
