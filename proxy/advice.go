package proxy

import (
	"github.com/larder-cache/larder/proxy/internal/advice"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Advice is the answer of /advice.
type Advice = advice.Report

// Advice ranks the changes that would gain the most hits, going by recent traffic.
func (p *Proxy) Advice() Advice {
	requests := p.cache.Stats().Requests
	s := advice.Situation{Profile: p.cfg.Profile, HasRules: p.cfg.RulesFile != "", Passes: requests[vocab.Pass], Misses: requests[vocab.Miss]}
	for _, n := range requests {
		s.Requests += n
	}
	return p.advisor.Report(s)
}
