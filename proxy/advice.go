package proxy

import (
	"github.com/larder-cache/larder/proxy/internal/advice"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Advice is the answer of /advice.
type Advice = advice.Report

// Advice ranks the changes that would gain the most hits, going by recent traffic.
func (p *Proxy) Advice() Advice {
	c := &p.observer
	s := advice.Situation{Profile: p.cfg.Profile, HasRules: p.cfg.RulesFile != "", Passes: c.Requests(vocab.Pass), Misses: c.Requests(vocab.Miss)}
	for outcome := range vocab.Outcomes {
		s.Requests += c.Requests(outcome)
	}
	return c.Advisor.Report(s)
}
