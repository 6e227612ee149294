package observe

import (
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// follow takes a record through a request that is answered with 200 and 100 bytes in 1.5 ms.
func follow(r *Record, result engine.Result) {
	r.Count(&result, "/")
	r.End(1500*time.Microsecond, 200, 100)
}

func TestARequestCountsUnderItsOutcomeAndItsBytesUnderTheirSource(t *testing.T) {
	for _, c := range []struct {
		outcome        vocab.Outcome
		upstreamStatus int
		saved, fetched float64
	}{
		{vocab.Hit, 0, 100, 0},
		{vocab.Collapsed, 200, 100, 0},
		{vocab.Stale, 503, 100, 0},
		{vocab.Negative, 0, 100, 0},
		{vocab.Miss, 304, 100, 0},
		{vocab.Miss, 200, 0, 100},
		{vocab.Pass, 200, 0, 100},
	} {
		o := new(Counters)
		r := o.NewRecord()
		follow(&r, engine.Result{Outcome: c.outcome, UpstreamStatus: c.upstreamStatus})
		for outcome := range vocab.Outcomes {
			if n := o.Requests(outcome); outcome == c.outcome && n != 1 || outcome != c.outcome && n != 0 {
				t.Errorf("%+v: %d requests under %s", c, n, outcome)
			}
		}
		saved, fetched := float64(o.BytesSaved()), samples(t, o)[`larder_response_bytes_total{source="upstream"}`]
		if saved != c.saved || fetched != c.fetched {
			t.Errorf("%+v: %v bytes saved and %v fetched", c, saved, fetched)
		}
	}
}

func TestARequestIsCountedBeforeItsAnswerIsSent(t *testing.T) {
	o := new(Counters)
	r := o.NewRecord()
	r.Count(&engine.Result{Outcome: vocab.Pass, Reason: vocab.Private}, "/a?b")
	if o.Requests(vocab.Pass) != 1 {
		t.Errorf("%d passes; want 1", o.Requests(vocab.Pass))
	}
	expectReason(t, o, vocab.Private, 1, "/a")
}

func TestConcurrentRecordsAddUp(t *testing.T) {
	o := new(Counters)
	var running sync.WaitGroup
	for range 50 {
		running.Go(func() {
			r := o.NewRecord()
			for range 20 {
				follow(&r, engine.Result{Outcome: vocab.Collapsed, Reason: vocab.NotAdmitted})
			}
		})
	}
	running.Wait()
	if n, saved := o.Requests(vocab.Collapsed), o.BytesSaved(); n != 1000 || saved != 100_000 {
		t.Errorf("%d requests saved %d bytes; want 1000 and 100000", n, saved)
	}
	expectReason(t, o, vocab.NotAdmitted, 1000, "/")
}

func TestRecordingAHitAllocatesNothing(t *testing.T) {
	r := new(Counters).NewRecord()
	if allocations := testing.AllocsPerRun(100, func() { follow(&r, engine.Result{Outcome: vocab.Hit}) }); allocations != 0 {
		t.Errorf("%v allocations; want none", allocations)
	}
}
