package route

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// forwarder is an engine.Origin that adds Via and the forwarding fields to each
// request on its way to the application, counts down its Max-Forwards, and makes the
// rule's changes to its header.
type forwarder struct {
	application   engine.Origin
	via           string // the entry in Via for HTTP/1.1
	addsForwarded bool   // it adds Forwarded even to a request that has none
	offersESI     bool
	edit          *message.Edit // may be nil
}

// outbound is a request on its way, in memory that the next one reuses.
type outbound struct {
	message.Request
	peer []byte
}

var outbounds = sync.Pool{New: func() any { return new(outbound) }}

func (out *outbound) release() {
	clear(out.Header)
	out.Request = message.Request{Header: out.Header[:0]}
	outbounds.Put(out)
}

// Do implements engine.Origin.
func (f *forwarder) Do(ctx context.Context, req *message.Request, inform message.Inform) (*message.Response, error) {
	out := outbounds.Get().(*outbound)
	defer out.release()
	header := append(out.Header, req.Header...)
	out.Request = *req
	out.Header = header
	out.peer = req.Peer.AppendTo(out.peer[:0])

	// What a proxy in front has said only in Forwarded is repeated in the other fields.
	// The scheme and the host come from parameters that the cache puts in the key.
	scheme, host, peer := req.Scheme, req.Host, message.Borrow(out.peer)
	clients, forwarded := peer, req.Header.Has("Forwarded")
	if forwarded {
		scheme, host = cmp.Or(req.Header.ForwardedProto(), scheme), cmp.Or(req.Header.ForwardedHost(), host)
		if !req.Header.Has("X-Forwarded-For") {
			clients = strings.Join(append(req.Header.ForwardedFor(), peer), ", ")
		}
	}
	out.extend("X-Forwarded-For", clients)
	if !out.Header.Has("X-Forwarded-Proto") {
		out.add("X-Forwarded-Proto", scheme)
	}
	if !out.Header.Has("X-Forwarded-Host") && host != "" {
		out.add("X-Forwarded-Host", host)
	}
	if f.addsForwarded || forwarded {
		if req.Peer.Is6() {
			peer = `"[` + peer + `]"`
		}
		out.extend("Forwarded", "for="+peer)
	}
	via := f.via
	if req.Version != "1.1" {
		via = req.Version + via[len("1.1"):]
	}
	out.extend("Via", via)
	if hops, limited := req.MaxForwards(); limited && hops > 0 {
		replace(out.Header, "Max-Forwards", strconv.FormatInt(hops-1, 10))
	}
	if f.offersESI {
		out.extend(esi.CapabilityField, esi.Capability)
	}
	if f.edit != nil {
		out.Header = f.edit.AppendEdited(out.Header[:0], out.Header)
	}
	return f.application.Do(ctx, &out.Request, inform)
}

func (out *outbound) add(name, value string) {
	out.Header = append(out.Header, message.Field{Name: name, Value: value})
}

// extend adds a member to a list. Many applications read only one line of a field,
// so the list stays on one.
func (out *outbound) extend(name, member string) {
	if list := out.Header.Joined(name); list != "" {
		out.Header = out.Header.With(name, list+", "+member)
	} else {
		out.add(name, member)
	}
}

// replace changes, in place, the value of a field that has one line.
func replace(h message.Header, name, value string) {
	if _, next, ok := h.Line(name, 0); ok {
		h[next-1].Value = value
	}
}
