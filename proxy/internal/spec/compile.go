package spec

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/esi"
)

// Compile returns the Spec of the settings and the user's rules, which have been validated.
func Compile(cfg *config.Config, rules []config.Rule) *Spec {
	s := &Spec{
		Profile: strings.ToLower(cfg.Profile), Profiles: map[string][]*Rule{},
		Backends: map[string]*Backend{"": newBackend(cfg, cfg.Upstream)},
		Settings: Handling{
			Invalidate: Some(true), SetCookie: Some(cfg.SetCookie),
			DefaultTTL: Some(cfg.DefaultTTL.Duration), MaxTTL: Some(cfg.MaxTTL.Duration), NegativeTTL: Some(cfg.NegativeTTL.Duration),
			StaleIfError: Some(cfg.StaleIfError.Duration), StaleWhileRevalidate: Some(cfg.StaleWhileRevalidate.Duration),
		},
		Trusted: cfg.TrustedProxies, AnalyticsCookies: cfg.AnalyticsCookies,
		ShareCookiePages: cfg.CookiePages == "share", ClientRefresh: cfg.ClientRefresh,
	}
	s.Backends[""].ServerName = cfg.UpstreamServerName
	if cfg.ESI {
		s.Settings.ESI = Some(esi.Negotiated)
	}
	s.loadProfile(s.Profile)
	names := nameAddressLists(cfg, rules)
	for i := range rules {
		written := &rules[i]
		r := compileRule(written)
		if written.Upstream.Set {
			r.Backend = Some(s.addBackend(cfg, written, names))
		}
		s.loadProfile(r.Profile.Value)
		s.Rules = append(s.Rules, r)
	}
	return s
}

func (s *Spec) loadProfile(name string) {
	if _, loaded := s.Profiles[name]; loaded || name == "" {
		return
	}
	written, _ := (&config.Config{Profile: name}).WithProfile(nil)
	for i := range written {
		s.Profiles[name] = append(s.Profiles[name], compileRule(&written[i]))
	}
}

func newBackend(cfg *config.Config, addresses config.Upstreams) *Backend {
	return &Backend{
		Addresses: addresses, OwnHost: cfg.UpstreamOwnHost, HealthPath: cfg.UpstreamHealthPath,
		MaxRequests: int(cfg.UpstreamMaxRequests), Queue: int(cfg.UpstreamQueue),
	}
}

// addBackend adds the backend of a rule that has an upstream, and returns its name.
func (s *Spec) addBackend(cfg *config.Config, r *config.Rule, names map[string]string) (name string) {
	b := newBackend(cfg, r.Upstream.Value)
	if named := r.NamedUpstream; named == nil {
		name = names[addressList(b.Addresses)]
	} else {
		name, b.Named = named.Name, true
		b.HealthPath, b.ServerName = cmp.Or(named.HealthPath, b.HealthPath), named.ServerName
		// The setting is the name in one application's certificate.
		if b.ServerName == "" && overlap(canonicalAll(b.Addresses), canonicalAll(cfg.Upstream)) {
			b.ServerName = cfg.UpstreamServerName
		}
		if named.MaxRequests != nil {
			b.MaxRequests = int(*named.MaxRequests)
		}
		if named.Queue != nil {
			b.Queue = int(*named.Queue)
		}
	}
	if s.Backends[name] == nil {
		s.Backends[name] = b
	}
	return name
}

// addressList is the same only for addresses that are spelt the same. Another spelling may mean
// another protocol, another Host, or the other family of loopback.
func addressList(addresses []*url.URL) string {
	texts := make([]string, len(addresses))
	for i, address := range addresses {
		texts[i] = address.String()
	}
	slices.Sort(texts)
	return "[" + strings.Join(texts, ",") + "]"
}

// nameAddressLists gives a backend's name to each addressList that rules have in place of a name.
// That is its first address however it is spelt, so that more can be added without losing its
// entries. Two lists never get one name: the first list that begins with an address gets that, and
// later ones are named by all their addresses. If lists spell it differently, none gets it, since
// they may be different applications that a change of order would swap.
func nameAddressLists(cfg *config.Config, rules []config.Rule) (names map[string]string) {
	type claim struct{ list, spelling string }
	names, claims := map[string]string{addressList(cfg.Upstream): ""}, map[string]claim{}
	for _, r := range rules {
		if !r.Upstream.Set || r.NamedUpstream != nil || len(r.Upstream.Value) == 0 {
			continue
		}
		list, first := addressList(r.Upstream.Value), r.Upstream.Value[0]
		if _, named := names[list]; named {
			continue
		}
		names[list] = list
		switch earlier, claimed := claims[canonical(first)]; {
		case !claimed:
			names[list], claims[canonical(first)] = canonical(first), claim{list, first.String()}
		case earlier.spelling != first.String():
			names[earlier.list] = earlier.list
		}
	}
	return names
}

var esiModes = map[string]esi.Mode{"false": esi.Off, "true": esi.Negotiated, "force": esi.Forced}

// compileRule compiles all of a rule but its upstream.
func compileRule(w *config.Rule) *Rule {
	duration := func(o config.Optional[config.Duration]) Option[time.Duration] {
		return Option[time.Duration]{o.Value.Duration, o.Set}
	}
	toggle := func(key string, on bool) Option[bool] { return Option[bool]{on, on || w.TurnsOff(key)} }
	r := &Rule{
		Name: w.Name, ReleasedID: w.ID, Continue: w.Continue,
		Match: Match{Hosts: w.Match.Host, Paths: w.Match.Path, Methods: w.Match.Method},
		Handling: Handling{
			Bypass: toggle("bypass", w.Bypass), BypassCookies: w.BypassCookies,
			TTL: duration(w.TTL), DefaultTTL: duration(w.DefaultTTL), MaxTTL: duration(w.MaxTTL), NegativeTTL: duration(w.NegativeTTL),
			StaleIfError: duration(w.StaleIfError), StaleWhileRevalidate: duration(w.StaleWhileRevalidate),
			OverridePrivate: toggle("override_private", w.OverridePrivate),
			SetCookie:       Option[string]{w.SetCookie, w.SetCookie != ""},
			ESI:             Option[esi.Mode]{esiModes[w.ESI], w.ESI != ""},
			SortQuery:       toggle("sort_query", w.Key.SortQuery),
			IgnoreCookies:   Option[[]string]{w.Key.IgnoreCookies, w.Key.IgnoreCookies != nil},
			Body:            Option[int64]{int64(w.Key.Body.Value), w.Key.Body.Set},
			KeyHeaders:      w.Key.Headers, KeyCookies: w.Key.Cookies,
			RequestHeaders:  HeaderEdit{w.RequestHeaders.Set, w.RequestHeaders.Remove},
			ResponseHeaders: HeaderEdit{w.ResponseHeaders.Set, w.ResponseHeaders.Remove},
		},
	}
	for _, c := range w.Conditions {
		condition := Condition{On: Part(c.On)}
		for _, p := range c.AnyOf {
			condition.AnyOf = append(condition.AnyOf, Pattern(p))
		}
		r.Match.Conditions = append(r.Match.Conditions, condition)
	}
	if w.Invalidate != nil {
		r.Invalidate = Some(*w.Invalidate)
	}
	if w.Key.KeepQuery != nil {
		r.Parameters = Some(Parameters{Names: *w.Key.KeepQuery, KeepsOnly: true})
	} else if w.Key.DropQuery != nil {
		r.Parameters = Some(Parameters{Names: w.Key.DropQuery})
	}
	if w.Profile == "none" {
		r.Profile = Some("")
	} else if w.Profile != "" {
		r.Profile = Some(w.Profile)
	}
	return r
}
