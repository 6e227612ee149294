package proxy

import (
	"fmt"
	"slices"
	"strings"
)

// identity is what stored responses depend on beside their keys. A snapshot or a disk with
// another one is discarded, so the text for the same settings must never change.
func (p *Proxy) identity() string {
	analytics := slices.Sorted(slices.Values(p.cfg.AnalyticsCookies))
	return fmt.Sprintf("%s cookie_pages=%s analytics_cookies=%s", p.identityWithoutCookies(), p.cfg.CookiePages, strings.Join(analytics, ","))
}

// identityWithoutCookies is the identity in snapshots of the first release, which had no
// settings for cookies.
func (p *Proxy) identityWithoutCookies() string {
	cfg := p.cfg
	identity := fmt.Sprintf("upstream=%s own_host=%t set_cookie=%s default_ttl=%s stale_if_error=%s stale_while_revalidate=%s",
		cfg.Upstream, cfg.UpstreamOwnHost, cfg.SetCookie, cfg.DefaultTTL, cfg.StaleIfError, cfg.StaleWhileRevalidate)
	if cfg.MaxTTL.Duration > 0 {
		identity += " max_ttl=" + cfg.MaxTTL.String()
	}
	if cfg.ForwardTags {
		identity += " forward_tags=true"
	}
	if len(cfg.Redis.Addresses)+len(cfg.Peers) > 0 {
		identity += " namespace=" + cfg.Namespace
	}
	return identity
}
