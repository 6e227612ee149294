package cache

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

// PurgeResult is how far a purge got.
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
func (c *Cache) Purge(ctx context.Context, asked Purge) (PurgeResult, error) {
	var selectors []purge.Selector
	for _, address := range asked.URLs {
		host, target, err := SplitURL("url", address)
		if err != nil {
			return PurgeResult{}, err
		}
		selectors = append(selectors, c.opts.Policies.SelectURL(host, target)...)
	}
	for _, address := range asked.Paths {
		host, path, err := splitPath(address)
		if err != nil {
			return PurgeResult{}, err
		}
		selectors = append(selectors, purge.SelectPath(host, path)...)
	}
	for _, address := range asked.Prefixes {
		host, prefix, err := SplitURL("prefix", address)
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
	return c.purge(ctx, purge.Purge{Selectors: selectors, Soft: asked.Soft}, asked.Wait, asked.Peer)
}

func (c *Cache) purge(ctx context.Context, asked purge.Purge, wait bool, peer netip.Addr) (PurgeResult, error) {
	switch n := len(asked.Selectors); {
	case n == 0:
		return PurgeResult{}, errors.New("nothing to purge: give url, path, prefix, tag, host or all=true")
	case n > maxSelectors:
		return PurgeResult{}, fmt.Errorf("a purge takes at most %d selectors, not %d", maxSelectors, n)
	}
	c.counters.Purges.Add(1)
	var result PurgeResult
	result.Purged, result.Fleet = c.fleet.Purge(ctx, asked, wait)
	result.Error = result.Fleet.Problem()
	if c.store.Sync() != nil {
		result.Error = "the purge is in force, but the disk has not recorded it, so a restart may undo it"
	}
	log := c.opts.Log
	if peer.IsValid() {
		log = log.With("peer", peer.String())
	}
	log.Info("purge", "selectors", purge.Describe(asked), "selector_count", len(asked.Selectors), "soft", asked.Soft, "purged", result.Purged)
	return result, nil
}

func (c *Cache) purgeLocally(asked purge.Purge) int {
	purged := c.store.Purge(asked)
	c.counters.Purged.Add(int64(purged))
	return purged
}

// SplitURL reads a URL or a path that an operator gave, without re-encoding it.
func SplitURL(parameter, address string) (host, target string, err error) {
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

// splitPath is SplitURL for an address that stands for itself with any query.
func splitPath(address string) (host, path string, err error) {
	host, path, err = SplitURL("path", address)
	if err == nil && strings.Contains(path, "?") {
		err = fmt.Errorf("path %q must have no query, as it covers them all; url takes one", address)
	}
	return host, path, err
}
