package pipeline

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/respond"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func TestTheAccessLog(t *testing.T) {
	var out strings.Builder
	log := zerolog.New(&out).Level(zerolog.ErrorLevel)
	get := func(target string) *message.Request {
		return &message.Request{
			Method: "GET", Host: "a.test", Target: target, Peer: netip.MustParseAddr("192.0.2.7"),
			Header: message.Header{{Name: "Cookie", Value: "secret"}},
		}
	}
	const took = 1500 * time.Microsecond
	sent := respond.Delivery{Status: 200, Bytes: 100}
	logAccess(&log, get("/a?token=secret"), &engine.Result{Outcome: vocab.Pass, Reason: vocab.Cookie}, sent, took)
	logAccess(&log, get("/\",\"status\":1\n\x1b\xff"), &engine.Result{Outcome: vocab.Hit}, sent, took)
	// A request that could not be read has nothing to be named by.
	logAccess(&log, &message.Request{}, &engine.Result{Outcome: vocab.Pass, Reason: vocab.BadRequest}, respond.Delivery{}, took)

	const start = `{"level":"info","peer":"192.0.2.7","method":"GET","host":"a.test",`
	want := start + `"path":"/a","status":200,"bytes":100,"duration_ms":1.5,"outcome":"pass","reason":"cookie","message":"request"}` + "\n" +
		start + `"path":"/\",\"status\":1\n\u001b\ufffd","status":200,"bytes":100,"duration_ms":1.5,"outcome":"hit","message":"request"}` + "\n" +
		`{"level":"info","status":0,"bytes":0,"duration_ms":1.5,"outcome":"pass","reason":"bad-request","message":"request"}` + "\n"
	if out.String() != want {
		t.Errorf("got\n%swant\n%s", &out, want)
	}
}
