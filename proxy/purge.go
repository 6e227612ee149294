package proxy

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Purge names what to purge: everything that any one of its values picks. A URL
// or prefix that starts with a slash covers every host, and the scheme of one
// that does not is ignored.
type Purge struct {
	URLs, Prefixes, Hosts, Tags []string
	All                         bool

	Soft bool // make the responses stale instead of removing them
	Wait bool // in a fleet, for the live replicas to confirm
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
func (p *Proxy) Purge(ctx context.Context, purge Purge) (PurgeResult, error) {
	var selectors []store.Selector
	for _, address := range purge.URLs {
		host, target, err := splitURL("url", address)
		if err != nil {
			return PurgeResult{}, err
		}
		selectors = append(selectors, p.selectURL(host, target)...)
	}
	for _, address := range purge.Prefixes {
		host, prefix, err := splitURL("prefix", address)
		if err != nil {
			return PurgeResult{}, err
		}
		selectors = append(selectors, store.Selector{Host: host, Prefix: prefix})
	}
	for _, host := range purge.Hosts {
		if host == "" || strings.ContainsAny(host, "/ ") {
			return PurgeResult{}, fmt.Errorf("host %q is not a host name such as example.com", host)
		}
		selectors = append(selectors, store.Selector{Host: host})
	}
	for _, tag := range purge.Tags {
		if tag == "" {
			return PurgeResult{}, errors.New("tag is empty")
		}
		selectors = append(selectors, store.Selector{Tag: tag})
	}
	if purge.All {
		selectors = []store.Selector{{}}
	}
	return p.purge(ctx, store.Purge{Selectors: selectors, Soft: purge.Soft}, purge.Wait)
}

func (p *Proxy) purge(ctx context.Context, purge store.Purge, wait bool) (PurgeResult, error) {
	switch n := len(purge.Selectors); {
	case n == 0:
		return PurgeResult{}, errors.New("nothing to purge: give url, prefix, tag, host or all=true")
	case n > maxSelectors:
		return PurgeResult{}, fmt.Errorf("a purge takes at most %d selectors, not %d", maxSelectors, n)
	}
	p.counters.purges.Add(1)
	var result PurgeResult
	if p.fleet == nil {
		result.Purged = p.purgeLocally(purge)
	} else {
		result.Fleet = new(fleet.Reach)
		result.Purged, *result.Fleet = p.fleet.Purge(ctx, purge, wait)
		if !result.Fleet.Published {
			result.Error = "the purge was local only: it could not be published to Redis, and will be tried again in the background"
		} else if missing := result.Fleet.Unconfirmed; len(missing) > 0 {
			result.Error = "the purge was published, but not confirmed by " + strings.Join(missing, ", ")
		}
	}
	p.log.Debug().Int("selectors", len(purge.Selectors)).Bool("soft", purge.Soft).Int("purged", result.Purged).Msg("purge")
	return result, nil
}

func (p *Proxy) purgeLocally(purge store.Purge) int {
	purged := p.store.Purge(purge)
	p.counters.purged.Add(int64(purged))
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
