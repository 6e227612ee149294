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

// The health of an address.
const (
	up     int32 = iota
	aside        // failing, and used only when no other is up
	silent       // timing out, and not used until a probe is answered
)

const (
	strikeLimit   = 3 // failures in a row that set an address aside
	probeInterval = time.Second
	probePatience = 10 * time.Second // for an answer, within the upstream timeout
)

// pick returns the next untried address in turn that is up, or else one whose
// failures are quick enough to be worth risking.
func (u *Upstream) pick(first int, tried []*address) *address {
	for _, wanted := range [...]int32{up, aside} {
		for i := range u.addresses {
			a := u.addresses[(first+i)%len(u.addresses)]
			if a.health.Load() == wanted && !slices.Contains(tried, a) {
				return a
			}
		}
	}
	return nil
}

// Down counts the addresses that are set aside.
func (u *Upstream) Down() (n int) {
	for _, a := range u.addresses {
		if a.health.Load() != up {
			n++
		}
	}
	return n
}

func unavailable(status int) bool {
	return status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout
}

func (a *address) answered(status int) {
	if a.fault.Load() != nil {
		a.fault.Store(nil)
	}
	if !a.understood.Load() && status != http.StatusBadRequest {
		a.understood.Store(true)
	}
	switch {
	case unavailable(status):
		a.strike(errors.New(http.StatusText(status)))
	case a.strikes.Load() != 0 || a.health.Load() != up:
		a.setHealth(up, nil)
	}
}

func (a *address) failed(f failure) {
	switch {
	case f.unsent && errors.Is(f.err, message.ErrTimeout):
		// One slow dial must not cut off the only address, whose other connections may be fine.
		if len(a.opts.Addresses) > 1 || a.strikes.Add(1) >= strikeLimit {
			a.setHealth(silent, f.err)
		}
	case errors.Is(f.err, errUnprocessed): // the address has answered, if only to refuse
		a.strike(f.err)
	case f.unsent:
		a.setHealth(aside, f.err)
	case !f.reused || errors.Is(f.err, message.ErrTimeout):
		a.strike(f.err)
	}
}

// strike counts a failure that may be one URL's rather than the address's. A
// lone address has no alternative, so nothing is gained by suspecting it.
func (a *address) strike(cause error) {
	if len(a.opts.Addresses) > 1 && a.strikes.Add(1) >= strikeLimit && a.health.Load() == up {
		a.setHealth(aside, cause)
	}
}

func (a *address) setHealth(health int32, cause error) {
	a.strikes.Store(0)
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
	ctx, cancel := context.WithTimeout(ctx, a.opts.ConnectTimeout+probePatience)
	defer cancel()
	var err error
	if len(a.opts.Addresses) > 1 || a.opts.HealthPath != "" {
		err = a.ask(ctx)
	} else {
		err = a.checkConnects(ctx, offerHTTP1)
	}
	switch {
	case err == nil:
		a.setHealth(up, nil)
	case ctx.Err() != nil || errors.Is(err, message.ErrTimeout):
		a.setHealth(silent, err)
	default:
		a.setHealth(aside, err)
	}
}

func (a *address) ask(ctx context.Context) error {
	res, f := a.send(ctx, &message.Request{
		Method: http.MethodGet,
		Host:   a.host,
		Target: cmp.Or(a.opts.HealthPath, "/"),
		Header: message.Header{{Name: "User-Agent", Value: "larder-probe"}},
	}, nil, nil, true)
	if res == nil {
		return f.err
	}
	res.Close()
	a.fault.Store(nil)
	if unavailable(res.Status) || a.opts.HealthPath != "" && res.Status >= http.StatusBadRequest {
		return errors.New(http.StatusText(res.Status))
	}
	return nil
}
