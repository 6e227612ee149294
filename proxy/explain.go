package proxy

import (
	"fmt"
	"time"

	"github.com/larder-cache/larder/proxy/internal/cache"
)

type (
	// Explanation is the answer of /explain.
	Explanation = cache.Explanation
	// Entry describes a stored response.
	Entry = cache.Entry
	// Unstored describes a recent response that was not stored.
	Unstored = cache.Unstored
	// UpstreamFault says why the latest attempt to reach an address of the upstream failed.
	UpstreamFault = cache.UpstreamFault
	// EntryQuery asks for a page of stored responses.
	EntryQuery = cache.EntryQuery
	// EntryPage is the answer of /entries.
	EntryPage = cache.EntryPage
)

// Entries lists stored responses in the order of their keys. A response that
// stays stored appears on exactly one page, whatever else comes and goes.
func (p *Proxy) Entries(q EntryQuery) (EntryPage, error) { return p.cache.Entries(q) }

// Explain says what is stored for a URL, or why nothing is. It neither asks the
// upstream nor counts as a request.
func (p *Proxy) Explain(address string) (Explanation, error) {
	return p.withFaults(p.cache.Explain(address))
}

// ExplainPath is Explain for a URL or path with any query.
func (p *Proxy) ExplainPath(address string) (Explanation, error) {
	return p.withFaults(p.cache.ExplainPath(address))
}

// withFaults adds what is wrong with the backend that the URL goes to.
func (p *Proxy) withFaults(e Explanation, err error) (Explanation, error) {
	if err != nil {
		return e, err
	}
	host, target, _ := cache.SplitURL("url", e.URL)
	for i, f := range p.backends.Faults(p.routes.Load().For(host, target).Backend) {
		age := int64(time.Since(f.At).Seconds())
		e.UpstreamFaults = append(e.UpstreamFaults, UpstreamFault{Address: f.Address, Cause: f.Name, Error: f.Err.Error(), Remedy: f.Remedy, AgeSeconds: age})
		if i == 0 {
			e.Summary += fmt.Sprintf(" The latest attempt to reach %s failed %d s ago: %s. %s", f.Address, age, f.Summary, f.Remedy)
		}
	}
	return e, nil
}
