package proxy

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Purge names what to purge: everything that any one of its values picks. A URL
// or prefix that starts with a slash covers every host, and the scheme of one
// that does not is ignored.
type Purge struct {
	URLs, Prefixes, Hosts, Tags []string
	All                         bool
	Paths                       []string // URLs or paths, each with any query

	Soft bool // make the responses stale instead of removing them
	Wait bool // in a fleet, for the live replicas to confirm

	Peer netip.Addr // who asked, for the log
}

// PurgeResult is the answer of /purge.
type PurgeResult struct {
	Purged int          `json:"purged"` // on this replica
	Fleet  *fleet.Reach `json:"fleet,omitempty"`
	Error  string       `json:"error,omitempty"` // why it did not get everywhere
}

// Status is the HTTP status to answer with.
func (r PurgeResult) Status() int {
	switch {
	case r.Error == "":
		return http.StatusOK
	case r.Fleet != nil && r.Fleet.Published:
		return http.StatusGatewayTimeout
	}
	return http.StatusServiceUnavailable
}

// maxSelectors bounds the work that one purge causes each fill in flight.
const maxSelectors = 10000

// Purge carries out a purge. Once it returns, no request that starts later gets
// a response that it covered. An error means that the purge was malformed.
func (p *Proxy) Purge(ctx context.Context, asked Purge) (PurgeResult, error) {
	var selectors []purge.Selector
	for _, address := range asked.URLs {
		host, target, err := splitURL("url", address)
		if err != nil {
			return PurgeResult{}, err
		}
		selectors = append(selectors, p.rules.Load().SelectURL(host, target)...)
	}
	for _, address := range asked.Paths {
		host, path, err := splitPath(address)
		if err != nil {
			return PurgeResult{}, err
		}
		selectors = append(selectors, purge.SelectPath(host, path)...)
	}
	for _, address := range asked.Prefixes {
		host, prefix, err := splitURL("prefix", address)
		if err != nil {
			return PurgeResult{}, err
		}
		selectors = append(selectors, purge.Selector{Host: host, Prefix: prefix})
	}
	for _, host := range asked.Hosts {
		if host == "" || strings.ContainsAny(host, "/ ") {
			return PurgeResult{}, fmt.Errorf("host %q is not a host name such as example.com", host)
		}
		selectors = append(selectors, purge.Selector{Host: host})
	}
	for _, tag := range asked.Tags {
		if tag == "" {
			return PurgeResult{}, errors.New("tag is empty")
		}
		selectors = append(selectors, purge.SelectTag(tag)...)
	}
	if asked.All {
		selectors = []purge.Selector{{}}
	}
	return p.purge(ctx, purge.Purge{Selectors: selectors, Soft: asked.Soft}, asked.Wait, asked.Peer)
}

func (p *Proxy) purge(ctx context.Context, asked purge.Purge, wait bool, peer netip.Addr) (PurgeResult, error) {
	switch n := len(asked.Selectors); {
	case n == 0:
		return PurgeResult{}, errors.New("nothing to purge: give url, path, prefix, tag, host or all=true")
	case n > maxSelectors:
		return PurgeResult{}, fmt.Errorf("a purge takes at most %d selectors, not %d", maxSelectors, n)
	}
	p.observer.Purges.Add(1)
	var result PurgeResult
	result.Purged, result.Fleet = p.fleet.Purge(ctx, asked, wait)
	result.Error = result.Fleet.Problem()
	if p.store.Sync() != nil {
		result.Error = "the purge is in force, but the disk has not recorded it, so a restart may undo it"
	}
	line := p.log.Info()
	if peer.IsValid() {
		line.Stringer("peer", peer)
	}
	line.Strs("selectors", purge.Describe(asked)).Int("selector_count", len(asked.Selectors)).
		Bool("soft", asked.Soft).Int("purged", result.Purged).Msg("purge")
	return result, nil
}

func (p *Proxy) purgeLocally(asked purge.Purge) int {
	purged := p.store.Purge(asked)
	p.observer.Purged.Add(int64(purged))
	return purged
}

// splitURL reads a URL or a path that an operator gave, without re-encoding it.
func splitURL(parameter, address string) (host, target string, err error) {
	address, _, _ = strings.Cut(address, "#")
	if strings.HasPrefix(address, "/") {
		return "", address, nil
	}
	host, target, ok := message.SplitURL(address)
	if !ok {
		return "", "", fmt.Errorf("%s %q must start with /, http:// or https://", parameter, address)
	}
	return host, target, nil
}

// splitPath is splitURL for an address that stands for itself with any query.
func splitPath(address string) (host, path string, err error) {
	if host, path, err = splitURL("path", address); err == nil && strings.Contains(path, "?") {
		err = fmt.Errorf("path %q must have no query, as it covers them all; url takes one", address)
	}
	return host, path, err
}
