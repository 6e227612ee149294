package ledger

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// replica is a ledger with a cache of the targets that it has yet to hear a purge of.
type replica struct {
	*Ledger
	cached  map[string]bool
	flushes int
}

func newReplica(limits Limits, targets ...string) *replica {
	r := &replica{Ledger: New(limits, purge.NewLog(1<<20)), cached: map[string]bool{}}
	for _, target := range targets {
		r.cached[target] = true
	}
	return r
}

func ofTarget(target string) purge.Purge {
	return purge.Purge{Selectors: []purge.Selector{{Target: target}}}
}

func (r *replica) carryOut(records ...*Record) {
	for _, record := range records {
		for target := range r.cached {
			if record.Purge.Covers(new(purge.ByKey("http://a" + target))) {
				delete(r.cached, target)
			}
		}
	}
	r.Finish(records...)
}

// message is what one replica sends another, for as long as it takes to arrive.
type message struct {
	held Position
	runs []Run
}

func (r *replica) messageFor(other *replica) message {
	runs, _ := r.Missing(other.Held(), false)
	held, err := ParsePosition(r.Held().String())
	if err != nil {
		panic(err)
	}
	return message{held, runs}
}

func (r *replica) receive(m message) {
	news := r.Merge(m.held, m.runs)
	if news.Gap {
		r.flushes++
		clear(r.cached)
	}
	r.carryOut(news.Records...)
	if news.Diverged {
		r.carryOut(r.Append(purge.Everything()))
	}
}

func (r *replica) pull(from *replica) { r.receive(from.messageFor(r)) }

func (r *replica) applied() Position {
	p, _ := ParsePosition(r.local.Position().Token())
	return p
}

func TestEveryPurgeReachesEveryReplicaWhateverBecomesOfMessages(t *testing.T) {
	synctest.Test(t, testDelivery)
}

func testDelivery(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		limits := [...]Limits{Usual, {10, 1 << 20, 256, 0}, {1000, 1 << 20, 4, time.Second}, {5, 200, 2, time.Second}}[seed%4]
		var targets []string
		for i := range 100 {
			targets = append(targets, fmt.Sprint("/", i))
		}
		all := make([]*replica, 4)
		for i := range all {
			all[i] = newReplica(limits, targets...)
		}
		var sent []message
		for _, target := range targets[1:] {
			time.Sleep(time.Second)
			i := random.IntN(len(all))
			all[i].carryOut(all[i].Append(ofTarget(target)))
			if random.IntN(5) == 0 { // it hands its purges over, and starts again
				all[(i+1)%len(all)].pull(all[i])
				all[i] = newReplica(limits)
			}
			sent = append(sent, all[random.IntN(len(all))].messageFor(all[random.IntN(len(all))]))
			all[random.IntN(len(all))].receive(sent[max(len(sent)-1-int(random.ExpFloat64()*3), 0)])
		}
		for round := range 8 * len(all) * len(all) {
			all[round%len(all)].pull(all[round/len(all)%len(all)])
		}
		for i, r := range all {
			if _, listed := all[0].Since(r.applied()); !listed || !r.applied().Covers(all[0].Held()) {
				t.Fatalf("seed %d: replica %d is at %v, and the first at %v", seed, i, r.applied(), all[0].Held())
			}
			delete(r.cached, "/0")
			if len(r.cached) > 0 || limits == Usual && r.flushes > 0 {
				t.Fatalf("seed %d: replica %d has %v after %d flushes", seed, i, r.cached, r.flushes)
			}
		}
	}
}

func TestPositionsStayShortThroughManyRestarts(t *testing.T) {
	limits := Limits{Records: 50, Bytes: 1 << 20, Logs: 8}
	steady := newReplica(limits, "/kept")
	for range 1000 {
		passing := newReplica(limits)
		passing.pull(steady)
		passing.carryOut(passing.Append(ofTarget("/a")))
		steady.pull(passing)
		steady.carryOut(steady.Append(ofTarget("/b")))
	}
	if held := steady.Held(); len(held.ends) != limits.Logs || steady.flushes > 0 || !steady.cached["/kept"] {
		t.Errorf("%d logs are listed after %d flushes, and the cache has %v", len(held.ends), steady.flushes, steady.cached)
	}
}

func TestPurgeThatOnlyAForgottenLogHasEmptiesTheOthers(t *testing.T) {
	limits := Limits{Records: 50, Bytes: 1 << 20, Logs: 4}
	cutOff, steady := newReplica(limits), newReplica(limits, "/page")
	cutOff.carryOut(cutOff.Append(ofTarget("/first")))
	steady.pull(cutOff)
	cutOff.carryOut(cutOff.Append(ofTarget("/page")))
	for range 20 {
		passing := newReplica(limits)
		passing.pull(steady)
		passing.carryOut(passing.Append(ofTarget("/other")))
		steady.pull(passing)
	}
	cutOff.pull(steady)
	steady.pull(cutOff)
	if steady.cached["/page"] || cutOff.flushes != 1 {
		t.Errorf("the page is cached: %v; the replica that was cut off has flushed %d times", steady.cached["/page"], cutOff.flushes)
	}
}

func TestSinceListsWhatAPositionLacksOrSaysThatItCannot(t *testing.T) {
	r := newReplica(Limits{Records: 3, Bytes: 1 << 20, Logs: 8})
	var at []Position
	for i := range 5 {
		at = append(at, r.Held())
		r.carryOut(r.Append(ofTarget(fmt.Sprint("/", i))))
	}
	for i, want := range []string{"unknown", "unknown", "/2 /3 /4", "/3 /4", "/4"} {
		got := []string{"unknown"}
		if records, listed := r.Since(at[i]); listed {
			got = nil
			for _, record := range records {
				got = append(got, record.Purge.Selectors[0].Target)
			}
		}
		if strings.Join(got, " ") != want {
			t.Errorf("since %d: %v, want %s", i, got, want)
		}
	}
}

func TestAppliedPositionWaitsForTheSlowestRecordButAConfirmationDoesNot(t *testing.T) {
	r := newReplica(Usual)
	slow, quick := r.Append(ofTarget("/slow")), r.Append(ofTarget("/quick"))
	r.Finish(quick)
	if r.applied().Has(slow.Mark) || r.applied().Has(quick.Mark) || isClosed(r.Finished(slow.Mark)) || !isClosed(r.Finished(quick.Mark)) {
		t.Errorf("before the first has finished, the position is %v", r.applied())
	}
	r.Finish(slow)
	if !r.applied().Has(quick.Mark) || r.Finished(Mark{quick.Log, 3}) != nil {
		t.Errorf("afterwards it is %v", r.applied())
	}
}

func TestRecordThatCannotBeReadOrSentPurgesEverything(t *testing.T) {
	r := newReplica(Usual, "/page")
	if r.receive(message{runs: []Run{{Log: 1, Entries: []Entry{{Body: []byte(`{"selectors": [{"target_pattern": "("}]}`)}}}}}); r.cached["/page"] {
		t.Error("a record with a broken pattern has left the page")
	}
	if huge := r.Append(ofTarget(strings.Repeat("x", MaxBody))); !huge.Purge.Covers(new(purge.ByKey("http://a/"))) || len(huge.Body) > 100 {
		t.Errorf("a huge purge has become %.100s", huge.Body)
	}
}

func TestLongHistoryIsSentInParts(t *testing.T) {
	full, empty := newReplica(Usual), newReplica(Usual)
	for range 30 {
		full.carryOut(full.Append(ofTarget(strings.Repeat("x", 100<<10))))
	}
	var more []bool
	for !empty.Held().Covers(full.Held()) {
		_, m := full.Missing(empty.Held(), false)
		more = append(more, m)
		empty.pull(full)
	}
	full.pull(empty)
	if !slices.Equal(more, []bool{true, true, false}) || full.Uncopied() != 0 {
		t.Errorf("more: %v; %d records are not copied", more, full.Uncopied())
	}
}

// Snapshots and disks hold this text, and releases must agree on the sum.
func TestPositionOfVersion1(t *testing.T) {
	const golden = "peers1:gICAgIAgA7jQ3eCphqDE4gGFgICAgOD__z8BBPCiBA"
	p := Position{ends: []Mark{{1 << 40, 3}, {1<<62 + 5, 1}, {1<<62 + 9, 70000}}}
	p = Position{past: p.pastUpTo(1 << 40), ends: p.ends[1:]}
	parsed, err := ParsePosition(golden)
	if p.String() != golden || err != nil || fmt.Sprint(parsed.past, parsed.ends) != fmt.Sprint(p.past, p.ends) {
		t.Errorf("the text is %s, and the golden one is read as %v %v, %v", p, parsed.past, parsed.ends, err)
	}
	for _, text := range []string{"1-1 nonce", golden[:len(golden)-2], "peers2:" + golden[7:], golden + "!"} {
		if p, err := ParsePosition(text); err == nil || !p.Empty() {
			t.Errorf("%q is read as %v", text, p)
		}
	}
}
