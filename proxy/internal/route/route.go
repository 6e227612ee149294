// Package route turns a Spec into routes, and finds the route of a request: its filters, its
// policy and its way to a backend. It also decides which forwarding fields are believed.
package route

import (
	"cmp"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/filter"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/spec"
)

// Route is how a class of requests is handled. It never changes.
type Route struct {
	Name    string // that of its topmost rule that has one
	Backend string
	Filters []filter.Filter
	Policy  *cache.Policy

	// These differ only in that the second adds a Forwarded field to a request that has none.
	forwarder, afterForgery *forwarder
}

// Origin returns the way upstream. A request whose Forwarded field was forged gets a true one
// in its place.
func (r *Route) Origin(from Provenance) engine.Origin {
	if from.forged {
		return r.afterForgery
	}
	return r.forwarder
}

var noPolicy = cache.NewPolicy(cache.Policy{})

// Refusing returns the route of a request that is not served at all.
func Refusing(status int, cause string) *Route {
	return &Route{Filters: []filter.Filter{filter.Refuse{Status: status, Cause: cause}}, Policy: noPolicy}
}

// newRoute compiles a stack of rules.
func (t *Table) newRoute(stack spec.Stack, layers []*rule) *Route {
	h := stack.Settled()
	r := &Route{Backend: h.Backend.Value, Filters: t.opts.Filters, Policy: t.newPolicy(stack, &h, layers)}
	for _, layer := range layers {
		r.Name = cmp.Or(r.Name, layer.Name)
	}
	r.forwarder = &forwarder{
		application: t.opts.Backend(r.Backend), via: "1.1 " + t.opts.Name,
		offersESI: r.Policy.ESI != esi.Off, edit: r.Policy.RequestEdit,
	}
	r.afterForgery = new(*r.forwarder)
	r.afterForgery.addsForwarded = true
	return r
}

func (t *Table) newPolicy(stack spec.Stack, h *spec.Handling, layers []*rule) *cache.Policy {
	p := cache.Policy{
		Judge: rfc9111.Policy{
			TTL: h.TTL.Value, DefaultTTL: h.DefaultTTL.Value, MaxTTL: h.MaxTTL.Value, NegativeTTL: h.NegativeTTL.Value,
			WhileRevalidate: h.StaleWhileRevalidate.Value, IfError: h.StaleIfError.Value, OverridePrivate: h.OverridePrivate.Value,
			StripCookies: h.SetCookie.Value == "strip", StoreCookies: h.SetCookie.Value == "store", ShareCookiePages: t.spec.ShareCookiePages,
		},
		Sources: sourcesOf(stack.Handling()), Identity: stack.Identity(),
		Bypass: h.Bypass.Value, BypassCookies: h.BypassCookies, ClientRefresh: t.spec.ClientRefresh,
		Query:      queryShape(h),
		KeyHeaders: h.KeyHeaders, KeyCookies: h.KeyCookies, IgnoreCookies: h.IgnoreCookies.Value, Analytics: t.analytics,
		CachesPost: h.Body.Set, MaxContent: h.Body.Value,
		KeepsOnWrite: !h.Invalidate.Value,
		CoversPath: func(path string) bool {
			path = message.Unescape(path, isText)
			return !slices.ContainsFunc(layers, func(r *rule) bool { return (r.Parameters.Set || r.SortQuery.Set) && !r.coversPath(path) })
		},
		RequestEdit:  message.NewEdit(h.RequestHeaders.Set, h.RequestHeaders.Remove),
		ResponseEdit: message.NewEdit(h.ResponseHeaders.Set, h.ResponseHeaders.Remove),
		ESI:          h.ESI.Value,
	}
	// A released version applied the topmost rule alone.
	if len(layers) > 0 {
		id := layers[0].ReleasedID
		if identity, known := t.Renames[id]; known && identity == p.Identity {
			p.FormerIdentity = id
		}
	}
	return cache.NewPolicy(p)
}

func queryShape(h *spec.Handling) cache.QueryShape {
	return cache.QueryShape{Names: h.Parameters.Value.Names, KeepsOnly: h.Parameters.Value.KeepsOnly, Sort: h.SortQuery.Value}
}

// sourcesOf names the keys by which rules have replaced a setting.
func sourcesOf(rules spec.Handling) (s cache.Sources) {
	if rules.DefaultTTL.Set {
		s.DefaultTTL = "the rule's default_ttl"
	}
	if rules.MaxTTL.Set {
		s.MaxTTL = "the rule's max_ttl"
	}
	if rules.NegativeTTL.Set {
		s.NegativeTTL = "the rule's negative_ttl"
	}
	return s
}
