package redis

import (
	"context"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// lease implements fleet.Grant.
type lease struct {
	fleet         *Fleet
	keys          slots
	token         string // a nonce and the holder's stamp, which is the value of keys.lease
	fallbackEntry string // the Redis key of a response that the result may outdate, if any
}

// Renew implements fleet.Grant.
func (l lease) Renew(context.Context) {
	_, _ = l.fleet.run(renewScript, []string{l.keys.lease}, l.token, milliseconds(l.fleet.self.Lease))
}

// Finish implements fleet.Grant.
func (l lease) Finish(r fleet.Result) {
	f, o := l.fleet, r.Object
	var token, kind, vary, drop string
	if r.Held { // Others may be waiting, so it is worth a try even after a failure.
		token = l.token
	} else if !f.usable() {
		return
	}
	var value []byte
	entry := l.keys.entry
	switch {
	case o == nil:
	case o.Kind == store.Good:
		kind, vary = "entry", o.Vary
		entry = l.keys.base + "entry:" + digest(o.Vary+o.Variant)
		value = encodeValue(entry, parseStamp(r.Stamp), o)
	default:
		kind = "note"
		value = encodeValue(l.keys.note, parseStamp(r.Stamp), o)
	}
	if r.Drop {
		drop = "drop"
	}
	if l.fallbackEntry != "" && !r.Copied && (r.Drop || kind == "entry") {
		f.dropFallback(l.fallbackEntry)
	}
	_, err := f.run(finishScript, []string{l.keys.vary, l.keys.entry, l.keys.note, l.keys.lease, entry},
		token, kind, message.Borrow(value), milliseconds(r.TTL), vary, drop)
	if err != nil {
		f.tierFailed(l.keys.base, err)
	}
}
