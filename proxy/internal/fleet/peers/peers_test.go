package peers

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/mesh"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// scripted is a Network whose view a test sets, and whose members all answer with one function.
type scripted struct {
	view   *mesh.View
	answer func(ctx context.Context, to mesh.Member, request []byte) ([]byte, error)
}

func (*scripted) Start(string, mesh.Handler) error { return nil }
func (n *scripted) View() *mesh.View               { return n.view }
func (*scripted) Close()                           {}

func (n *scripted) Call(ctx context.Context, to mesh.Member, request []byte) ([]byte, error) {
	return n.answer(ctx, to, request)
}

func members(n int) (all []mesh.Member) {
	for i := range n {
		all = append(all, mesh.Member{ID: fmt.Sprint(i), Name: fmt.Sprint("r", i), Address: fmt.Sprint("192.0.2.", i, ":7946")})
	}
	return all
}

func viewOf(all []mesh.Member) *mesh.View { return &mesh.View{Self: all[0], Others: all[1:]} }

func joinScripted(t *testing.T, network Network) *Fleet {
	t.Helper()
	s := store.New(store.Options{Budget: 1 << 20, MaxObject: 1 << 18, Now: time.Now, Poison: true})
	f, err := join(Options{Options: fleet.Options{Namespace: "shop", Timeout: time.Second}}, network, fleet.Replica{Store: s})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(f.Close)
	return f
}

func TestOwnersAreAgreedOnSpreadAndStable(t *testing.T) {
	const keys = 10_000
	all := members(10)
	ranks := func(view *mesh.View) (owners, runnersUp []string) {
		r := roster{network: &scripted{view: view}}
		id := func(p *peer) string {
			if p == nil {
				return view.Self.ID
			}
			return p.ID
		}
		for i := range keys {
			owner, runnerUp, _ := r.rank(fmt.Sprint("http://a/", i))
			owners, runnersUp = append(owners, id(owner)), append(runnersUp, id(runnerUp))
		}
		return owners, runnersUp
	}
	owners, runnersUp := ranks(viewOf(all))
	elsewhere, _ := ranks(&mesh.View{Self: all[9], Others: all[:9]})
	without, _ := ranks(viewOf(all[:9]))
	shares := map[string]int{}
	for i, owner := range owners {
		shares[owner]++
		if elsewhere[i] != owner || owner != "9" && without[i] != owner || owner == "9" && without[i] != runnersUp[i] {
			t.Fatalf("key %d has the owner %s, as another sees it %s, and without the last %s", i, owner, elsewhere[i], without[i])
		}
	}
	for id, n := range shares {
		if n < 850 || n > 1150 {
			t.Errorf("%s owns %d keys of %d", id, n, keys)
		}
	}
	if got := fmt.Sprint(owners[:12]); got != "[4 6 4 9 6 2 1 7 2 9 1 1]" { // releases must agree on it
		t.Errorf("the first owners are %s", got)
	}
}

func TestWhoIsMissing(t *testing.T) {
	all := members(2)
	other := all[1]
	for name, test := range map[string]struct {
		met, left      bool
		listed         *mesh.Listing
		atFirst, later int
	}{
		"vanished and listed":             {met: true, listed: &mesh.Listing{Member: other.ID}, atFirst: 1, later: 1},
		"vanished, listed and refusing":   {met: true, listed: &mesh.Listing{Member: other.ID, Vacant: true}, atFirst: 1, later: 1},
		"vanished and no longer listed":   {met: true},
		"left, listed and refusing":       {met: true, left: true, listed: &mesh.Listing{Member: other.ID, Vacant: true}},
		"left, listed and silent":         {met: true, left: true, listed: &mesh.Listing{Member: other.ID}, later: 1},
		"vanished, and its name too":      {met: true, listed: &mesh.Listing{Member: other.ID, Withdrawn: true}, atFirst: 1, later: 1},
		"left, and its name too":          {met: true, left: true, listed: &mesh.Listing{Member: other.ID, Withdrawn: true}},
		"never met, and refusing":         {listed: &mesh.Listing{Vacant: true}},
		"never met, and silent":           {listed: &mesh.Listing{}, atFirst: 1, later: 1},
		"another address of this replica": {listed: &mesh.Listing{Member: all[0].ID}},
	} {
		synctest.Test(t, func(t *testing.T) {
			network := &scripted{view: viewOf(all)}
			r := roster{network: network, log: slog.New(slog.DiscardHandler)}
			if test.met {
				r.noteSync(other.ID, ledger.Position{}, test.left)
			}
			network.view = viewOf(all[:1])
			if test.listed != nil {
				test.listed.Address = other.Address
				network.view.Listed = []mesh.Listing{*test.listed}
			}
			atFirst := r.survey().missing
			time.Sleep(time.Minute)
			if later := r.survey().missing; atFirst != test.atFirst || later != test.later {
				t.Errorf("%s: %d missing at first, and %d later", name, atFirst, later)
			}
		})
	}
}

func TestSilentPeersCostARequestOneTimeoutAndThenNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		silence := time.Now().Add(time.Minute)
		f := joinScripted(t, &scripted{view: viewOf(members(6)), answer: func(ctx context.Context, _ mesh.Member, data []byte) ([]byte, error) {
			if req, _ := wire.Decode[wire.Request](data); time.Now().Before(silence) && req.Sync != nil {
				return wire.Encode(&wire.Reply{Synced: &wire.Synced{Held: req.Sync.Held}}), nil
			}
			<-ctx.Done()
			return nil, ctx.Err()
		}})
		time.Sleep(time.Until(silence))
		var waits []time.Duration
		for i := range 200 {
			began := time.Now()
			_, lease := f.Claim(t.Context(), fleet.Miss{
				Key: fmt.Sprint("http://a/", i), Selector: new(store.VariantSelector), Since: f.self.Purges.Position(), Revalidates: func() bool { return false },
			})
			if waited := time.Since(began); waited > 0 {
				waits = append(waits, waited)
			}
			if lease != nil {
				lease.Finish(nil, 0, false)
			}
		}
		if len(waits) == 0 || len(waits) > 5 || waits[0] != f.self.Timeout || waits[len(waits)-1] > f.self.Timeout {
			t.Errorf("with five silent peers, requests have waited %v", waits)
		}
	})
}

// FuzzRequest sends two requests to a replica, which must answer and keep its ledger in order.
func FuzzRequest(f *testing.F) {
	o := &store.Object{Extra: store.NewExtra(), Born: time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano()} // as synctest's clock
	o.Lifetime = time.Hour
	o.SetHead(&message.Response{Status: http.StatusOK, Header: message.Header{{Name: "Content-Type", Value: "text/plain"}}})
	lease, value := wire.Lease{Key: "http://a/", Variant: digest("", ""), Term: time.Second}, valueOf(o, "")
	seeds := []wire.Request{
		{Finish: &wire.Finish{Lease: lease, Value: &value, TTL: time.Minute}}, {Claim: &wire.Claim{Lease: lease, Awaits: "x"}},
		{Renew: &lease}, {Copy: &wire.Copy{}}, {Copy: &wire.Copy{Keys: []string{lease.Key}}},
		{Sync: &wire.Sync{Held: "peers1:BQMHAQI", Confirm: ledger.Mark{Log: 9, Number: 3}, Runs: []ledger.Run{
			{Log: 9, After: 2, Trimmed: true, Entries: []ledger.Entry{{Body: []byte(`{"selectors":[{"target_pattern":"^/"}]}`)}}},
		}}},
	}
	for i := range seeds {
		f.Add(wire.Encode(&seeds[0]), wire.Encode(&seeds[i]))
		f.Add(wire.Encode(&seeds[len(seeds)-1]), wire.Encode(&seeds[i]))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		synctest.Test(t, func(t *testing.T) {
			replica := joinScripted(t, &scripted{view: viewOf(members(1))})
			for _, request := range [][]byte{first, second} {
				err := wire.ErrMalformed
				replica.handle(t.Context(), "peer", request, func(reply []byte) { _, err = wire.Decode[wire.Reply](reply) })
				synctest.Wait()
				if err != nil {
					t.Fatal(err)
				}
			}
			replica.Invalidate(purge.Everything())
			applied, err := ledger.ParsePosition(replica.self.Purges.Position().Token())
			if records, listed := replica.ledger.Since(applied); err != nil || !listed || len(records) > 0 || replica.self.Store.Memory().Used() != 0 {
				t.Errorf("%d records are unfinished (%v, %v), and %d bytes in use", len(records), listed, err, replica.self.Store.Memory().Used())
			}
		})
	})
}
