package proxy

import (
	"bufio"
	"compress/gzip"
	"context"
	"flag"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/message"
)

var traces = flag.String("traces", "", "a directory of gzipped traces, with KEY SIZE on each line, for TestSizeCurve to replay")

// trace is a run of requests, and an engine.Origin that has their responses.
type trace struct {
	targets []string
	sizes   map[string]int64
}

func (tr *trace) add(key uint64, size int64) {
	target := fmt.Sprint("/", key)
	tr.targets, tr.sizes[target] = append(tr.targets, target), size
}

func (tr *trace) Do(_ context.Context, req *message.Request, _ message.Inform) (*message.Response, error) {
	size := tr.sizes[req.Target]
	return &message.Response{
		Status: 200, Header: message.Header{{Name: "Cache-Control", Value: "max-age=86400"}},
		Length: size, Body: &blankBody{message.Bytes(nil, nil), size},
	}, nil
}

type blankBody struct {
	message.Body
	left int64
}

func (b *blankBody) Read(p []byte) (n int, err error) {
	n = int(min(int64(len(p)), b.left))
	b.left -= int64(n)
	if b.left == 0 {
		err = io.EOF
	}
	return n, err
}

// sink is a listen.Client that takes any answer.
type sink struct{}

func (sink) WillWait() context.Context                                { return context.Background() }
func (sink) Inform(*message.Response)                                 {}
func (sink) Send(message.Head, message.Header, message.Content) error { return nil }
func (sink) Stream(res *message.Response, _ message.Header) (int64, error) {
	return io.Copy(io.Discard, res.Body)
}

// newProxy returns one without ports, whose origin is the trace.
func (tr *trace) newProxy(t testing.TB, budget, maxObject int64) *Proxy {
	cfg, err := config.Load([]string{"LARDER_UPSTREAM=site.invalid:80"})
	if err != nil {
		t.Fatal(err)
	}
	cfg.CacheSize, cfg.MaxObjectSize = config.Size(budget), config.Size(maxObject)
	p, err := withoutPorts(cfg, zerolog.Nop(), tr, func(*cache.Options) {})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// replay returns the hit ratio of a cache of some size, and its advice.
func (tr *trace) replay(t *testing.T, budget, maxObject int64) (float64, Advice) {
	p := tr.newProxy(t, budget, maxObject)
	defer p.Close()
	for _, target := range tr.targets {
		p.pipeline.Serve(sink{}, &message.Request{Method: "GET", Scheme: "http", Host: "a.test", Target: target, Version: "1.1"})
	}
	return p.cache.Stats().HitRatio, p.Advice()
}

// compareCurve checks the curve at a share of the trace's distinct bytes against a
// replay at each of its sizes.
func (tr *trace) compareCurve(t *testing.T, percent int64) {
	var distinct int64
	for _, size := range tr.sizes {
		distinct += size
	}
	budget := distinct * percent / 100
	_, report := tr.replay(t, budget, budget/8)
	var line string
	for _, point := range report.SizeCurve {
		replayed, _ := tr.replay(t, point.BudgetBytes, min(budget/8, point.BudgetBytes))
		line += fmt.Sprintf("  %.1f (%+.1f)", 100*replayed, 100*(point.HitRatio-replayed))
		if math.Abs(point.HitRatio-replayed) > 0.03 {
			t.Errorf("at %d bytes the curve says %.3f, and a replay %.3f", point.BudgetBytes, point.HitRatio, replayed)
		}
	}
	t.Logf("%2d%%: real hit ratios, and the curve's errors:%s", percent, line)
}

func TestSizeCurve(t *testing.T) {
	if *traces == "" {
		random, tr := rand.New(rand.NewPCG(1, 2)), &trace{sizes: map[string]int64{}}
		for zipf := rand.NewZipf(random, 1.01, 50, 200_000); len(tr.targets) < 30_000; {
			key := zipf.Uint64()
			tr.add(key, 200+int64(key*7919%2000))
		}
		tr.compareCurve(t, 20)
		return
	}
	files, _ := filepath.Glob(filepath.Join(*traces, "*.gz"))
	if len(files) == 0 {
		t.Fatalf("%s has no *.gz", *traces)
	}
	for _, file := range files {
		t.Run(strings.Split(filepath.Base(file), ".")[0], func(t *testing.T) {
			tr := readTrace(t, file)
			for _, percent := range []int64{1, 5, 20} {
				tr.compareCurve(t, percent)
			}
		})
	}
}

func readTrace(t *testing.T, path string) *trace {
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	text, err := gzip.NewReader(file)
	if err != nil {
		t.Fatal(err)
	}
	tr, lines := &trace{sizes: map[string]int64{}}, bufio.NewScanner(text)
	for lines.Scan() {
		var key uint64
		var size int64
		if _, err := fmt.Sscan(lines.Text(), &key, &size); err != nil {
			t.Fatalf("%q: %v", lines.Text(), err)
		}
		tr.add(key, size)
	}
	if err := lines.Err(); err != nil {
		t.Fatal(err)
	}
	return tr
}
