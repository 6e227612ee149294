package respond

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	brotli "github.com/molecule-man/go-brrr"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// page takes many chunks of 64 bytes, even when it is compressed.
var page = func() string {
	var b strings.Builder
	for i := range 500 {
		fmt.Fprintf(&b, "<li>item %d</li>\n", i)
	}
	return b.String()
}()

// expectPage checks that the client got the page in a coding, which is empty for none.
func expectPage(t *testing.T, got *client, coding string) {
	t.Helper()
	if labelled := got.header.Get("Content-Encoding"); labelled != coding {
		t.Fatalf("the coding is %q; want %q", labelled, coding)
	}
	var content io.Reader = bytes.NewReader(got.content.Bytes())
	var err error
	switch coding {
	case "gzip":
		content, err = gzip.NewReader(content)
	case "zstd":
		content, err = zstd.NewReader(content, zstd.WithDecoderConcurrency(1))
	case "br":
		content = brotli.NewReader(content)
	}
	if err != nil {
		t.Fatal(err)
	}
	if plain, err := io.ReadAll(content); string(plain) != page || err != nil {
		t.Errorf("%q decodes to %d bytes that are not the page, %v", coding, len(plain), err)
	}
}

func TestEachCodingDecodesToTheOriginalAndIsMadeOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cache) {
		o := c.put(c.object(page, "Content-Type: text/html", `ETag: "v1"`, "Content-Digest: x"))
		for accepted, coding := range map[string]string{"gzip": "gzip", "gzip, br": "br", "gzip, br, zstd": "zstd"} {
			plan := newPlan("GET", "Accept-Encoding: "+accepted)
			first := c.answer(plan, hit(o))
			synctest.Wait()
			// The form is stored with a copy of o, and not with o itself.
			for _, got := range []*client{first, c.answer(plan, hit(o)), c.answer(plan, engine.Result{Object: c.Current(o)})} {
				expectPage(t, got, coding)
				if want := "Content-Type: text/html | Content-Encoding: " + coding + ` | ETag: W/"v1"`; text(got.header) != want {
					t.Errorf("got  %s\nwant %s", text(got.header), want)
				}
				if size := int64(got.content.Len()); got.length != size || got.delivery.Bytes != size {
					t.Errorf("%s: %d bytes have length %d, and are reported as %+v", coding, size, got.length, got.delivery)
				}
			}
		}
		if n := c.compressor.Compressions(); n != 3 {
			t.Errorf("%d compressions; want 3", n)
		}
	})
}

func TestWhatIsSentUncompressed(t *testing.T) {
	for name, row := range map[string]struct {
		codings   []string
		mediaType string
		fields    []string
		varies    bool
	}{
		"nothing offered":  {nil, "text/html", []string{"Accept-Encoding: gzip"}, false},
		"not text":         {[]string{"gzip"}, "image/png", []string{"Accept-Encoding: gzip"}, false},
		"nothing accepted": {[]string{"gzip"}, "text/html", nil, true},
		"another accepted": {[]string{"gzip"}, "text/html", []string{"Accept-Encoding: br, gzip;q=0"}, true},
		"no-transform":     {[]string{"gzip"}, "text/html", []string{"Accept-Encoding: gzip", "Cache-Control: no-transform"}, true},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCache(t, 64, row.codings...)
			got := c.answer(newPlan("GET", row.fields...), hit(c.put(c.object(page, "Content-Type: "+row.mediaType))))
			expectPage(t, got, "")
			if strings.Contains(got.extra, "Vary: Accept-Encoding") != row.varies || c.compressor.Compressions() != 0 {
				t.Errorf("added %s, after %d compressions", got.extra, c.compressor.Compressions())
			}
		})
	}
}

func TestAPassIsNeverCompressed(t *testing.T) {
	got := newCache(t, 64, "gzip").answer(newPlan("GET", "Accept-Encoding: gzip"), engine.Result{
		Outcome: vocab.Pass, Response: message.Text(200, strings.TrimSuffix(page, "\n")),
	})
	expectPage(t, got, "")
}

// inBubble runs a test with a cache that offers every coding, where synctest.Wait lets each
// compression end.
func inBubble(t *testing.T, test func(t *testing.T, c *cache)) {
	synctest.Test(t, func(t *testing.T) {
		test(t, newCache(t, 64, "zstd", "br", "gzip"))
		synctest.Wait()
	})
}

func TestACodingThatSavesNothingIsTriedOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cache) {
		noise := make([]byte, 1000)
		_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
		o := c.put(c.object(string(noise), "Content-Type: text/plain"))
		for range 2 {
			got := c.answer(newPlan("GET", "Accept-Encoding: gzip"), engine.Result{Object: c.Current(o)})
			if got.header.Has("Content-Encoding") || !bytes.Equal(got.content.Bytes(), noise) || c.compressor.Compressions() != 1 {
				t.Errorf("got %s and %d bytes, after %d compressions", text(got.header), got.content.Len(), c.compressor.Compressions())
			}
		}
	})
}

// stall keeps any compression from running until resume is called.
func stall(c *Compressor) (resume func()) {
	for range cap(c.slots) {
		c.slots <- struct{}{}
	}
	return func() { <-c.slots }
}

func TestConcurrentClientsShareOneCompression(t *testing.T) {
	for name, purged := range map[string]bool{"stored": false, "purged meanwhile": true} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, c *cache) {
				o, resume := c.put(c.object(page, "Content-Type: text/html")), stall(c.compressor)
				var clients [8]client
				var answering sync.WaitGroup
				for i := range clients {
					answering.Go(func() { c.answerTo(&clients[i], newPlan("GET", "Accept-Encoding: gzip"), hit(o)) })
				}
				synctest.Wait()
				if purged {
					c.Purge(purge.Everything())
				}
				resume()
				answering.Wait()
				for i := range clients {
					expectPage(t, &clients[i], "gzip")
				}
				if n, entries := c.compressor.Compressions(), c.Stats().Entries; n != 1 || (entries == 0) != purged {
					t.Errorf("%d compressions left %d entries", n, entries)
				}
			})
		})
	}
}

func TestACompressionOutlivesItsClient(t *testing.T) {
	inBubble(t, func(t *testing.T, c *cache) {
		o, resume := c.put(c.object(page, "Content-Type: text/html")), stall(c.compressor)
		plan := newPlan("GET", "Accept-Encoding: gzip")
		expectPage(t, c.answerTo(&client{left: true}, plan, hit(o)), "")
		resume()
		synctest.Wait()
		expectPage(t, c.answerTo(&client{left: true}, plan, engine.Result{Object: c.Current(o)}), "gzip")
	})
}

// slowOrigin is an engine.Origin whose page takes its time to arrive.
type slowOrigin time.Duration

func (delay slowOrigin) Do(context.Context, *message.Request, message.Inform) (*message.Response, error) {
	return &message.Response{
		Status: 200, Header: header("Content-Type: text/html", "Cache-Control: max-age=60"), Length: message.Unknown,
		Body: slowBody{message.Bytes([]byte(page), nil), time.Now().Add(time.Duration(delay))},
	}, nil
}

type slowBody struct {
	message.Body
	due time.Time
}

func (slowBody) Ready() bool { return false }

func (b slowBody) Read(p []byte) (int, error) {
	time.Sleep(time.Until(b.due)) // The clock is the bubble's.
	return b.Body.Read(p)
}

type unobserved struct{}

func (unobserved) Fetched(engine.FetchReport)     {}
func (unobserved) NotStored(vocab.Reason, string) {}
func (unobserved) Invalidated()                   {}

func TestAMissIsCompressedOnlyIfItsBodyEndsSoon(t *testing.T) {
	for delay, coding := range map[time.Duration]string{249 * time.Millisecond: "gzip", 251 * time.Millisecond: ""} {
		inBubble(t, func(t *testing.T, c *cache) {
			e := engine.New(t.Context(), engine.Options{
				Store: c.Store, Order: fetchorder.NewTable(), Fleet: fleet.Alone(fleet.Replica{}), Observer: unobserved{},
				Now: func() time.Time { return now }, Log: slog.New(slog.DiscardHandler), MaxWaiters: 1, UpstreamTimeout: time.Minute,
			})
			plan, to := newPlan("GET", "Accept-Encoding: gzip"), new(client)
			plan.Origin = slowOrigin(delay)
			expectPage(t, c.answerTo(to, plan, e.Resolve(to, plan)), coding)
		})
	}
}
