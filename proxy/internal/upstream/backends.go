package upstream

import (
	"context"
	"slices"
	"sync"
)

// Backends holds the backends of a process by name, from one version of the rules to the next.
// Its zero value is ready to use.
type Backends struct {
	mu     sync.Mutex
	byName map[string]member
}

type member struct {
	*Backend
	retire context.CancelFunc
}

// Definition is all that makes a Backend.
type Definition struct {
	Options
	Settings
}

// Use makes the defined backends the only ones, and returns them by name. One whose name stays
// is configured anew, and so keeps its connections, its health and its queue. Only another
// server name needs new connections. Each definition must have TLS.
func (s *Backends) Use(life context.Context, defined map[string]Definition) map[string]*Backend {
	s.mu.Lock()
	defer s.mu.Unlock()
	leaving, backends := s.byName, map[string]*Backend{}
	s.byName = map[string]member{}
	for name, d := range defined {
		m, stays := leaving[name]
		if stays && m.opts.TLS.ServerName == d.TLS.ServerName {
			m.Configure(d.Settings)
			delete(leaving, name)
		} else {
			ctx, retire := context.WithCancel(life)
			m = member{New(ctx, d.Options, d.Settings), retire}
		}
		s.byName[name], backends[name] = m, m.Backend
	}
	for _, m := range leaving {
		m.retire()
	}
	return backends
}

// All yields each backend.
func (s *Backends) All(yield func(*Backend) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range s.byName {
		if !yield(m.Backend) {
			return
		}
	}
}

// Faults is Backend.Faults for the backend with a name, if there is one.
func (s *Backends) Faults(name string) []*Fault {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m, ok := s.byName[name]; ok {
		return m.Faults()
	}
	return nil
}

// maxChecks is how many addresses Check dials at a time.
const maxChecks = 32

// Check connects to each address, and warns of those that fail. It sends no request, and sets no
// address aside, since that would start probes.
func (s *Backends) Check(ctx context.Context) {
	slots := make(chan struct{}, maxChecks)
	for _, b := range slices.Collect(s.All) {
		for _, a := range b.current.Load().addresses {
			slots <- struct{}{}
			go func() {
				defer func() { <-slots }()
				if err := a.checkConnects(ctx, offerBoth); err != nil && ctx.Err() == nil {
					a.warn(err, "cannot reach the upstream yet; serving anyway")
				}
			}()
		}
	}
}
