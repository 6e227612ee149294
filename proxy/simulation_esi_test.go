package proxy

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/soak"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// esiSite is an engine.Origin of numbered documents, of which each includes some with
// higher numbers. Every fourth is private and names its user.
type esiSite struct {
	includes [][]int
	fillers  []int
	open     atomic.Int64

	mu     sync.Mutex
	random *rand.Rand
}

const esiLevels, esiWidth = 4, 8

func newESISite(random *rand.Rand) *esiSite {
	s := &esiSite{random: random, includes: make([][]int, esiLevels*esiWidth)}
	for n := range s.includes {
		s.fillers = append(s.fillers, oneOf(random, 0, 1, 100, 1500))
		for range oneOf(random, 0, 1, 2, 4) {
			if next := (n/esiWidth + 1) * esiWidth; next < len(s.includes) {
				s.includes[n] = append(s.includes[n], next+random.IntN(esiWidth))
			}
		}
	}
	return s
}

// text returns a document for a user, with its includes as markup or else assembled.
func (s *esiSite) text(n int, user string, assembled bool) (text string, private bool) {
	filler := strings.Repeat(fmt.Sprint(n, "."), s.fillers[n])
	text, private = filler, n%4 == 3
	if private {
		text += user
	}
	for _, included := range s.includes[n] {
		part, partPrivate := fmt.Sprintf(`<esi:include src="/%d"/>`, included), false
		if assembled {
			part, partPrivate = s.text(included, user, true)
		}
		text, private = text+part+filler, private || partPrivate
	}
	return text, private
}

func (s *esiSite) Do(ctx context.Context, req *message.Request, _ message.Inform) (*message.Response, error) {
	n, _ := strconv.Atoi(req.Target[1:])
	text, private := s.text(n, req.Header.Get("Cookie"), false)
	s.mu.Lock()
	body := &slowBody{Body: message.Bytes([]byte(text), nil), site: s, pause: oneOf(s.random, 0, upTo(s.random, 200*time.Millisecond)), cut: s.random.IntN(50) == 0}
	latency := upTo(s.random, 20*time.Millisecond)
	s.mu.Unlock()
	select {
	case <-time.After(latency):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	h := message.Header{{Name: "Cache-Control", Value: "public, max-age=2"}, {Name: "Surrogate-Control", Value: `content="ESI/1.0"`}}
	if private {
		h[0].Value = "private"
	}
	s.open.Add(1)
	return &message.Response{Status: 200, Header: h[:1+min(len(s.includes[n]), 1)], Length: message.Unknown, Body: body}, nil
}

// slowBody pauses before each read, and may break off at its end.
type slowBody struct {
	message.Body
	site   *esiSite
	pause  time.Duration
	cut    bool
	closed atomic.Bool
}

func (b *slowBody) Ready() bool { return b.pause == 0 }

func (b *slowBody) Read(p []byte) (int, error) {
	time.Sleep(b.pause)
	n, err := b.Body.Read(p)
	if err != nil && b.cut {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (b *slowBody) Close() error {
	if !b.closed.Swap(true) {
		b.site.open.Add(-1)
	}
	return nil
}

// TestSimulatedESI has users ask for pages while fragments expire, are purged, are
// evicted and break off. A page that ends is exactly the user's, and nothing stays held.
func TestSimulatedESI(t *testing.T) {
	var whole, shareable atomic.Int64
	for seed := *simSeed; seed < *simSeed+uint64(max(*simRequests/10_000, 1)); seed++ {
		synctest.Test(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			site := newESISite(rand.New(rand.NewPCG(seed, 1)))
			cfg, err := config.Load([]string{"LARDER_UPSTREAM=site.invalid:80", "LARDER_ESI=true", "LARDER_CACHE_SIZE=" + oneOf(random, "64KiB", "1MiB")})
			if err != nil {
				t.Fatal(err)
			}
			p, err := withoutPorts(cfg, zerolog.Nop(), site, func(opts *cache.Options) { opts.Store.ChunkSize, opts.Store.Poison = 1<<10, true })
			if err != nil {
				t.Fatal(err)
			}
			defer p.Close()

			visit := func(client *simClient, user string, random *rand.Rand) {
				n := random.IntN(len(site.includes))
				v := &soak.Visit{Method: "GET", Page: &soak.Page{Path: fmt.Sprint("/", n)}, Header: http.Header{"Cookie": {user}}, Leaves: random.IntN(10) == 0}
				a := client.ask(p.pipeline, v, random)
				want, private := site.text(n, user, true)
				public := strings.Contains(a.Header.Get("Cache-Control"), "public")
				if a.Status == http.StatusOK && (!strings.HasPrefix(want, a.Body) || a.Err == nil && a.Body != want || private && public) {
					t.Errorf("seed %d, page %d: got %d of %d bytes, %v, with %v", seed, n, len(a.Body), len(want), a.Err, a.Header)
				} else if a.Status == http.StatusOK && a.Err == nil && len(site.includes[n]) > 0 {
					if whole.Add(1); public {
						shareable.Add(1)
					}
				}
				if random.IntN(20) == 0 {
					_, _ = p.Purge(p.life, Purge{URLs: []string{v.Page.Path}})
				}
			}
			var wg sync.WaitGroup
			for i := range 16 {
				own, client := rand.New(rand.NewPCG(seed, uint64(2+i))), &simClient{}
				wg.Go(func() {
					for range 60 {
						visit(client, fmt.Sprint("user=", i), own)
					}
				})
			}
			wg.Wait()

			time.Sleep(time.Minute)
			_, _ = p.Purge(p.life, Purge{All: true})
			if stats := p.cache.Store().Stats(); stats.Bytes != 0 || stats.InFlight != 0 || site.open.Load() != 0 {
				t.Errorf("seed %d: not at rest: %d responses open, %+v", seed, site.open.Load(), stats)
			}
		})
	}
	if whole.Load() < 100 || shareable.Load() == 0 {
		t.Errorf("only %d pages were assembled, and %d from the store", whole.Load(), shareable.Load())
	}
}
