package pipeline

import (
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/observe"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// logAccess writes a request's line whatever the log's level is. It leaves out the query and
// all fields, which may hold credentials.
func logAccess(log *zerolog.Logger, req *message.Request, result *engine.Result, sent respond.Delivery, took time.Duration) {
	line := log.Log().Str("level", "info")
	if req.Peer.IsValid() {
		line.Stringer("peer", req.Peer).Str("method", req.Method).Str("host", req.Host).Str("path", message.PathOf(req.Target))
	}
	line.Int("status", sent.Status).Int64("bytes", sent.Bytes).Float64("duration_ms", observe.Milliseconds(took)).Stringer("outcome", result.Outcome)
	if result.Reason != vocab.None {
		line.Stringer("reason", result.Reason)
	}
	line.Msg("request")
}
