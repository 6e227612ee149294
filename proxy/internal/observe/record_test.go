package observe

import (
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// newObserver returns an Observer by whose clock every request takes 1.5 ms.
func newObserver() *Observer {
	now := time.Unix(1000, 0)
	return &Observer{Now: func() time.Time {
		now = now.Add(1500 * time.Microsecond)
		return now
	}}
}

func get(target string) *message.Request {
	return &message.Request{Method: "GET", Scheme: "http", Host: "a.test", Target: target, Peer: netip.MustParseAddr("192.0.2.7")}
}

// follow takes a record through a request that is answered with 200 and 100 bytes.
func follow(r *Record, req *message.Request, result engine.Result) {
	r.Begin(req)
	r.Count(&result)
	r.Delivered(respond.Delivery{Status: 200, Bytes: 100})
	r.End()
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
		o := newObserver()
		r := o.NewRecord(nil)
		follow(&r, get("/"), engine.Result{Outcome: c.outcome, UpstreamStatus: c.upstreamStatus})
		for outcome := range vocab.Outcomes {
			if n := o.Requests(outcome); outcome == c.outcome && n != 1 || outcome != c.outcome && n != 0 {
				t.Errorf("%+v: %d requests under %s", c, n, outcome)
			}
		}
		saved, fetched := float64(o.BytesSaved()), samples(t, &o.Counters)[`larder_response_bytes_total{source="upstream"}`]
		if saved != c.saved || fetched != c.fetched {
			t.Errorf("%+v: %v bytes saved and %v fetched", c, saved, fetched)
		}
	}
}

func TestARequestIsCountedBeforeItsAnswerIsSent(t *testing.T) {
	o := newObserver()
	r := o.NewRecord(nil)
	if arrived := r.Begin(get("/a?b")); !arrived.Equal(time.Unix(1000, 1_500_000)) {
		t.Errorf("arrived at %v", arrived)
	}
	r.Count(&engine.Result{Outcome: vocab.Pass, Reason: vocab.Private})
	if o.Requests(vocab.Pass) != 1 {
		t.Errorf("%d passes; want 1", o.Requests(vocab.Pass))
	}
	expectReason(t, &o.Counters, vocab.Private, 1, "/a")
}

func TestConcurrentRecordsAddUp(t *testing.T) {
	o := &Observer{Now: time.Now}
	var running sync.WaitGroup
	for range 50 {
		running.Go(func() {
			r := o.NewRecord(nil)
			for range 20 {
				follow(&r, get("/"), engine.Result{Outcome: vocab.Collapsed, Reason: vocab.NotAdmitted})
			}
		})
	}
	running.Wait()
	if n, saved := o.Requests(vocab.Collapsed), o.BytesSaved(); n != 1000 || saved != 100_000 {
		t.Errorf("%d requests saved %d bytes; want 1000 and 100000", n, saved)
	}
	expectReason(t, &o.Counters, vocab.NotAdmitted, 1000, "/")
}

func TestRecordingAHitAllocatesNothing(t *testing.T) {
	r, req, result := newObserver().NewRecord(nil), get("/"), &engine.Result{Outcome: vocab.Hit}
	if allocations := testing.AllocsPerRun(100, func() {
		r.Begin(req)
		r.Count(result)
		r.Delivered(respond.Delivery{Status: 200, Bytes: 100})
		r.End()
	}); allocations != 0 {
		t.Errorf("%v allocations; want none", allocations)
	}
}

func TestTheAccessLog(t *testing.T) {
	var out strings.Builder
	log, o := zerolog.New(&out).Level(zerolog.ErrorLevel), newObserver()
	o.AccessLog = &log
	r := o.NewRecord(nil)

	personal := get("/a?token=secret")
	personal.Header = message.Header{{Name: "Cookie", Value: "secret"}}
	follow(&r, personal, engine.Result{Outcome: vocab.Pass, Reason: vocab.Cookie})
	follow(&r, get("/\",\"status\":1\n\x1b\xff"), engine.Result{Outcome: vocab.Hit})
	r.Begin(&message.Request{}) // A request that could not be read has nothing to be named by.
	r.Count(&engine.Result{Outcome: vocab.Pass, Reason: vocab.BadRequest})
	r.End()

	const start = `{"level":"info","peer":"192.0.2.7","method":"GET","host":"a.test",`
	want := start + `"path":"/a","status":200,"bytes":100,"duration_ms":1.5,"outcome":"pass","reason":"cookie","message":"request"}` + "\n" +
		start + `"path":"/\",\"status\":1\n\u001b\ufffd","status":200,"bytes":100,"duration_ms":1.5,"outcome":"hit","message":"request"}` + "\n" +
		`{"level":"info","status":0,"bytes":0,"duration_ms":1.5,"outcome":"pass","reason":"bad-request","message":"request"}` + "\n"
	if out.String() != want {
		t.Errorf("got\n%swant\n%s", &out, want)
	}
}
