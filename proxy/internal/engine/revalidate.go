package engine

import (
	"net/http"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/esi"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
)

// findStale looks at the store again, now that the fill holds its key and its
// position. The fill is not needed if another has ended since the leader looked.
func (f *fill) findStale() (vary string, needed bool) {
	s, now := f.engine.Store, f.engine.Now()
	running := s.Log().Running()
	found, vary := s.Peek(f.plan.Key, &f.selector, now)
	if found != nil && slices.ContainsFunc(running, func(p *purge.Purge) bool { return !p.Soft && p.Covers(new(found.Subject())) }) {
		found.Release()
		found = nil
	}
	f.stale = f.engine.usable(found, &f.plan)
	if f.class == solo {
		return vary, true
	}
	if f.stale != nil && (f.stale != f.seen || f.stale.BackingOff(now) && f.keepsStale(now)) {
		return vary, false
	}
	return vary, !f.hasNegative(false, now) && (!f.trial || !f.hasNegative(true, now))
}

func (f *fill) hasNegative(partial bool, now time.Time) bool {
	f.noteKey = f.plan.appendNegativeKey(f.noteKey[:0], partial)
	negative := f.engine.asNegative(f.engine.Store.Note(message.Borrow(f.noteKey), &f.selector, now), &f.plan, now)
	defer negative.Release()
	return negative != nil
}

// keepsStale reports whether the stale copy stays if the upstream fails.
func (f *fill) keepsStale(now time.Time) bool {
	return f.stale != nil && (f.background || f.stale.UsableOnError(f.stale.Age(now)))
}

// fetch asks the upstream. Unless it is a trial, it asks for the whole response, and
// revalidates the stale copy if that has validators.
func (f *fill) fetch() *fetched {
	f.ticket.Enter()                    // anew, if the fleet has been asked first
	f.trial = f.trial && f.stale == nil // a stored copy shows that the resource can be shared
	if f.trial {
		f.sent = *f.plan.Request
		f.sent.Wanted = f.wanted
		return f.engine.fetchAsSent(f.ctx, &f.got, &f.plan, &f.sent, f.inform)
	}
	req := &f.sent
	*req = f.plan.wholeRequest()
	req.Wanted = f.wanted
	if f.stale != nil && f.stale.Validated && !f.plan.CachedPost {
		if got := f.revalidate(req); got != nil {
			return got
		}
	}
	return f.engine.fetch(f.ctx, &f.got, &f.plan, req, f.inform)
}

// revalidate sends req with the stale copy's validators, and turns a 304 into the response
// that it stands for. It returns nil after a 304 that does not confirm that copy.
func (f *fill) revalidate(req *message.Request) *fetched {
	old := f.stale.Head.Response()
	conditional := *req
	conditional.Header = append(rfc9111.Validators(old.Header), req.Header...)
	if f.stale.Slices != nil {
		conditional.Address = f.stale.Slices.Address
	}
	got := f.engine.fetch(f.ctx, &f.got, &f.plan, &conditional, f.inform)
	if got.Status != http.StatusNotModified {
		return got
	}
	fresh := rfc9111.WithoutPersonalFields(got.Header, old.Header, got.Carried, f.plan.Policy)
	header, same := rfc9111.Refresh(old.Header, fresh)
	if !same {
		return nil
	}
	if f.stale.Template != nil && !f.plan.ESI.Covers(header) { // the markup is still there
		header = append(header, esi.Marker)
	}
	old.Header, old.Body = header, f.stale.Open(rfc9111.Span{Length: f.stale.Body.Len()})
	got.Response, got.refreshed = old, f.stale
	got.Carried = 0 // the content was not made with this request's cookies
	if f.stale.Slices != nil && !f.keepsSlices(got) {
		got.Close()
		return nil
	}
	return got
}
