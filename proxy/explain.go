package proxy

import (
	"fmt"
	"time"

	"github.com/larder-cache/larder/proxy/internal/cache"
)

// Entry describes a stored response.
type Entry cache.Entry

// Unstored describes a recent response that was not stored.
type Unstored cache.Unstored

// UpstreamFault says why the latest attempt to reach an address of the upstream failed.
type UpstreamFault struct {
	Address    string `json:"address"`
	Cause      string `json:"cause"`
	Error      string `json:"error"`
	Remedy     string `json:"remedy"`
	AgeSeconds int64  `json:"age_seconds"`
}

// Explanation is the answer of /explain.
type Explanation struct {
	URL      string     `json:"url"`
	Key      string     `json:"key"`
	Cached   bool       `json:"cached"`
	Summary  string     `json:"summary"`
	Variants []Entry    `json:"variants"`
	Unstored []Unstored `json:"not_stored"`
	// UpstreamFaults is for the upstream that the URL goes to.
	UpstreamFaults []UpstreamFault `json:"upstream_faults,omitempty"`
}

// Explain says what is stored for a URL, or why nothing is. It neither asks the
// upstream nor counts as a request.
func (p *Proxy) Explain(address string) (Explanation, error) {
	return p.explain(address, p.cache.Explain)
}

// ExplainPath is Explain for a URL or path with any query.
func (p *Proxy) ExplainPath(address string) (Explanation, error) {
	return p.explain(address, p.cache.ExplainPath)
}

// explain adds to what the cache says what is wrong with the backend that the URL goes to.
func (p *Proxy) explain(address string, ask func(string) (cache.Explanation, error)) (Explanation, error) {
	found, err := ask(address)
	if err != nil {
		return Explanation{}, err
	}
	e := Explanation{URL: address, Key: found.Key, Cached: found.Cached, Summary: found.Summary, Variants: entries(found.Variants), Unstored: []Unstored{}}
	for _, u := range found.Unstored {
		e.Unstored = append(e.Unstored, Unstored(u))
	}
	host, target, _ := cache.SplitURL("url", address)
	for i, f := range p.backends.Faults(p.routes.Load().For(host, target).Backend) {
		age := int64(time.Since(f.At).Seconds())
		e.UpstreamFaults = append(e.UpstreamFaults, UpstreamFault{f.Address, f.Name, f.Err.Error(), f.Remedy, age})
		if i == 0 {
			e.Summary += fmt.Sprintf(" The latest attempt to reach %s failed %d s ago: %s. %s", f.Address, age, f.Summary, f.Remedy)
		}
	}
	return e, nil
}
