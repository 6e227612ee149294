// Package filter has the steps that come between a request's route and the cache, one to a file.
package filter

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// Filter edits a request, or answers it. It is safe for concurrent use.
type Filter interface {
	// Apply returns true if the result is the answer. If it would have to wait and there is no
	// caller, it answers with an abandoned result.
	Apply(*Exchange) (result engine.Result, answered bool)
}

// Exchange is a request as filters see it.
type Exchange struct {
	Cache *cache.Cache
	// Caller is nil for an ESI fragment that is wanted only if it can be had without waiting.
	Caller  engine.Caller
	Request *message.Request // without the forwarding fields that are not trusted
	Arrived time.Time
	// Relayed means that a forwarding field, trusted or not, has said that the peer is not the client.
	Relayed bool
}

// allow lists the standard methods that Larder serves. It forwards any other but
// CONNECT too, and only the application knows which of them a resource takes.
var allow = message.Field{Name: "Allow", Value: "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS, TRACE"}
