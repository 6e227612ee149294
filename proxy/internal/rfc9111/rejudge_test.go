package rfc9111

import (
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func somePolicy(random *rand.Rand) *Policy {
	return &Policy{
		TTL: oneOf(random, 0, 0, 100*sec), DefaultTTL: oneOf(random, 0, 200*sec), MaxTTL: oneOf(random, 0, 0, 20*sec),
		NegativeTTL: oneOf(random, 0, 5*sec), WhileRevalidate: oneOf(random, 0, 30*sec), IfError: oneOf(random, 0, 300*sec),
	}
}

// A response that other policies have judged ends up with no more time than a fetch under the
// last would have given it, and with the same if it could be served under each.
func TestRejudgingIsAsIfFetchedUnderTheNewPolicy(t *testing.T) {
	random, same := rand.New(rand.NewPCG(1, 0)), 0
	for range 20_000 {
		lines := strings.Join([]string{
			oneOf(random, "", cc+"max-age=60", cc+"max-age=0", cc+"no-cache", cc+"s-maxage=600, stale-while-revalidate=10", "Expires: "+at(90*sec)),
			oneOf(random, "", `ETag: "a"`, "Last-Modified: "+at(-time.Hour)), oneOf(random, "", "Age: 40"), "Date: " + at(oneOf(random, 0, -7*sec)),
		}, "|")
		status := oneOf(random, 200, 200, 302, 404, 429, 503)
		first := judge(status, lines, Anonymous, *somePolicy(random))
		if first.Refusal != vocab.None {
			continue
		}
		stored := &message.Response{Status: status, Header: header(lines).Without("Age")}
		f, shareable := first.Freshness, true
		for range 3 {
			p := somePolicy(random)
			want := judge(status, lines, Anonymous, *p)
			shareable = shareable && f.Shareable()
			next, ok := Rejudge(stored, f, now.Add(-first.Age), first.Negative, p)
			if usable := want.Refusal == vocab.None && want.Negative == first.Negative; ok != usable {
				t.Fatalf("%d %s under %+v: usable %t; want %t", status, lines, *p, ok, usable)
			}
			if !ok {
				break
			}
			f = next
			left, wantLeft := max(f.Lifetime-first.Age, 0), max(want.Lifetime-want.Age, 0)
			if left > wantLeft || shareable && (left != wantLeft || f.IfError != want.IfError || f.WhileRevalidate != want.WhileRevalidate) {
				t.Fatalf("%d %s under %+v:\ngot  %+v at the age of %v\nwant %+v", status, lines, *p, f, first.Age, want)
			}
			if shareable {
				same++
			}
		}
	}
	if same < 10_000 {
		t.Errorf("only %d responses were compared exactly", same)
	}
}

func TestNoPolicyRenewsWhatWasPurgedSoftly(t *testing.T) {
	res := &message.Response{Status: 200, Header: header(cc + "max-age=60")}
	f, ok := Rejudge(res, Freshness{Lifetime: 10 * sec, Source: FromSoftPurge}, now, false, &Policy{TTL: time.Hour})
	if !ok || f.Fresh(0) || f.Lifetime != 10*sec {
		t.Errorf("got %+v, %t", f, ok)
	}
}
