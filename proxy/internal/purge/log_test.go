package purge

import (
	"fmt"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
)

func logPurge(log *Log, selectors ...Selector) {
	p := of(selectors...)
	log.Append(&p)
	log.Finish(&p)
}

func voids(since Position) bool { return since.Advance(pageSubject()) }

func TestOnlyLaterPurgesThatCoverAResponseVoidIt(t *testing.T) {
	log := NewLog(1 << 20)
	start := log.Position()
	logPurge(log, Selector{Tag: "other"})
	if voids(start) {
		t.Error("a purge of another tag voids the page")
	}
	covering := of(Selector{Tag: "news"})
	log.Append(&covering)
	log.SetToken("7")
	if end := log.Position(); !voids(start) || voids(end) || start.Token() != "" || end.Token() != "7" {
		t.Error("only the start should be void, and only the end have a token")
	}
	running := len(log.Running())
	log.Finish(&covering)
	if running != 1 || len(log.Running()) != 0 {
		t.Errorf("%d purges were running, and %d still are", running, len(log.Running()))
	}
}

func TestRepeatedPurgeHasOneRecordAndCountsEachTime(t *testing.T) {
	log := NewLog(1 << 20)
	var watch Watch
	watch.Start(log.Position())
	before := log.Position()
	logPurge(log, Selector{Tag: "news"})
	between := log.Position()
	for range 1000 {
		logPurge(log, Selector{Tag: "news"})
	}
	if log.records.Len() != 1 || !voids(between) {
		t.Errorf("%d records; a fetch between the purges is void: %v", log.records.Len(), voids(between))
	}
	if !watch.CoveredBy(between, pageSubject()) || watch.CoveredBy(before, pageSubject()) {
		t.Error("want the fetch too old only for the request that came after the first purge")
	}
}

func TestBoundedLogForgetsNoPurgeAndVoidsFewOtherFetches(t *testing.T) {
	const limit = 1 << 20
	for _, covering := range []Selector{{Tag: "news"}, {Target: "/café/a%2Fb?q=x y"}, {Prefix: "/caf"}} {
		log := NewLog(limit)
		before := log.Position()
		logPurge(log, covering)
		after := log.Position()
		for i := range 4000 {
			logPurge(log, Selector{Host: "a", Target: fmt.Sprint("/collect?", i)})
		}
		if log.bytes > limit || log.records.Len() >= 4000 || !voids(before) {
			t.Errorf("%+v: %d records of %d bytes; the fetch is void: %v", covering, log.records.Len(), log.bytes, voids(before))
		}
		voided := 0
		for i := range 1000 {
			since := after
			if since.Advance(new(Response(fmt.Sprint("http://a/page", i), "", message.Head{}))) {
				voided++
			}
		}
		if voided > 50 {
			t.Errorf("%d of 1000 unrelated fetches are void", voided)
		}
	}
}

func TestInvalidationSparesMarkers(t *testing.T) {
	p := Invalidation(&message.Request{Method: "POST", Host: "a", Target: "/"}, &message.Response{Status: 200}, asGiven).Prepared()
	for marker, want := range map[bool]bool{false: true, true: false} {
		subject := Response("http://a/", "", message.Head{})
		subject.Marker = marker
		if p.Covers(&subject) != want {
			t.Errorf("marker: %v; covered: %v", marker, !want)
		}
	}
}
