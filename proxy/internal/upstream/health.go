package upstream

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// The health of an address. One that is not up is said to be set aside.
const (
	up        int32 = iota
	failing         // used only when no other is up
	timingOut       // not used until a probe is answered
)

const (
	maxFailures   = 3 // failures in a row that set an address aside
	probeInterval = time.Second
	probeTimeout  = 10 * time.Second // for an answer, within the upstream timeout
)

// pick returns the next untried address in turn that is up, or else one whose
// failures are quick enough to be worth risking.
func (s *setup) pick(first int, tried []*address) *address {
	for _, wanted := range [...]int32{up, failing} {
		for i := range s.addresses {
			a := s.addresses[(first+i)%len(s.addresses)]
			if a.health.Load() == wanted && !slices.Contains(tried, a) {
				return a
			}
		}
	}
	return nil
}

// Down counts the addresses that are set aside.
func (b *Backend) Down() (n int) {
	for _, a := range b.current.Load().addresses {
		if a.health.Load() != up {
			n++
		}
	}
	return n
}

// hasOthers reports whether the address's backend has more than one.
func (a *address) hasOthers() bool { return len(a.setup.Load().addresses) > 1 }

func unavailable(status int) bool {
	return status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout
}

// answered updates the health of an address that has sent a response.
func (a *address) answered(status int) {
	if a.fault.Load() != nil {
		a.fault.Store(nil)
	}
	if !a.takesRequests.Load() && status != http.StatusBadRequest {
		a.takesRequests.Store(true)
	}
	switch {
	case unavailable(status):
		a.countFailure(errors.New(http.StatusText(status)))
	case a.failures.Load() != 0 || a.health.Load() != up:
		a.setHealth(up, nil)
	}
}

// failed updates the health of an address after an attempt that got no response.
func (a *address) failed(f failure) {
	switch {
	case f.unsent && errors.Is(f.err, message.ErrTimeout):
		// One slow dial must not cut off the only address, whose other connections may be fine.
		if a.hasOthers() || a.failures.Add(1) >= maxFailures {
			a.setHealth(timingOut, f.err)
		}
	case errors.Is(f.err, errUnprocessed): // the address has answered, if only to refuse
		a.countFailure(f.err)
	case f.unsent:
		a.setHealth(failing, f.err)
	case !f.reused || errors.Is(f.err, message.ErrTimeout):
		a.countFailure(f.err)
	}
}

// countFailure counts a failure that may be one URL's rather than the address's. A
// lone address has no alternative, so nothing is gained by suspecting it.
func (a *address) countFailure(cause error) {
	if a.hasOthers() && a.failures.Add(1) >= maxFailures && a.health.Load() == up {
		a.setHealth(failing, cause)
	}
}

func (a *address) setHealth(health int32, cause error) {
	a.failures.Store(0)
	switch was := a.health.Swap(health); {
	case was == up && health != up:
		a.warn(cause, "upstream address is failing")
	case was != up && health == up:
		a.opts.Log.Info().Str("address", a.name).Msg("upstream address is back")
	}
}

// probe checks an address that was set aside. A lone one need only accept a
// connection; one of several must answer, or it would fail real requests again.
func (a *address) probe(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, a.opts.ConnectTimeout+probeTimeout)
	defer cancel()
	var err error
	path := a.setup.Load().HealthPath
	if a.hasOthers() || path != "" {
		err = a.sendProbe(ctx, path)
	} else {
		err = a.checkConnects(ctx, offerHTTP1)
	}
	switch {
	case err == nil:
		a.setHealth(up, nil)
	case ctx.Err() != nil || errors.Is(err, message.ErrTimeout):
		a.setHealth(timingOut, err)
	default:
		a.setHealth(failing, err)
	}
}

func (a *address) sendProbe(ctx context.Context, path string) error {
	res, f := a.send(ctx, &message.Request{
		Method: http.MethodGet,
		Host:   a.host,
		Target: cmp.Or(path, "/"),
		Header: message.Header{{Name: "User-Agent", Value: "larder-probe"}},
	}, nil, nil, true)
	if res == nil {
		return f.err
	}
	res.Close()
	a.fault.Store(nil)
	if unavailable(res.Status) || path != "" && res.Status >= http.StatusBadRequest {
		return errors.New(http.StatusText(res.Status))
	}
	return nil
}
