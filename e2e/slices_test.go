package e2e

import (
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy"
)

const mib = 1 << 20

// film is a large file whose bytes follow from their offset and its version.
type film struct {
	size          int64
	version, sent atomic.Int64
}

// reel has a length that no size of slice or buffer shares a factor with.
var reel = noise(100_003)

type cut struct{ version int64 }

func (c cut) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		n += copy(p[n:], reel[(offset+int64(n)+c.version*7)%int64(len(reel)):])
	}
	return n, nil
}

func (f *film) content(start, length int64) *io.SectionReader {
	return io.NewSectionReader(cut{f.version.Load()}, start, length)
}

func (f *film) text(start, length int64) string {
	text, _ := io.ReadAll(f.content(start, length))
	return string(text)
}

type countingWriter struct {
	http.ResponseWriter
	count *atomic.Int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	w.count.Add(int64(len(p)))
	return w.ResponseWriter.Write(p)
}

// serve answers as a file server does. Fields that the response has already are kept.
func (f *film) serve(c *call) {
	for name, value := range map[string]string{
		"Cache-Control": "max-age=60", "Content-Type": "video/mp4", "Surrogate-Key": "films", "Etag": fmt.Sprintf(`"%d"`, f.version.Load()),
	} {
		if _, set := c.w.Header()[name]; !set {
			c.w.Header().Set(name, value)
		}
	}
	c.w.Header()["Date"] = nil // Larder's clock may have been moved
	http.ServeContent(countingWriter{c.w, &f.sent}, c.Request, "", time.Time{}, f.content(0, f.size))
}

func checksum(r io.Reader) (sum string, err error) {
	hash := crc32.NewIEEE()
	n, err := io.Copy(hash, r)
	return fmt.Sprintf("%d bytes, %08x", n, hash.Sum32()), err
}

// expectIn checks that an open answer has a part of the film.
func (f *film) expectIn(a *answer, start, length int64) *answer {
	a.t.Helper()
	defer a.Body.Close()
	got, err := checksum(a.Body)
	want, _ := checksum(f.content(start, length))
	if got != want || err != nil {
		a.t.Errorf("got %s, %v; want %s", got, err, want)
	}
	return a
}

func (f *film) download(l *larder, fields ...string) *answer {
	return f.expectIn(l.open("/", fields...), 0, f.size)
}

func (f *film) seek(l *larder, start, length int64) *answer {
	l.t.Helper()
	a := l.open("/", fmt.Sprintf("Range: bytes=%d-%d", start, start+length-1))
	return f.expectIn(a.has(fmt.Sprintf("Content-Range: bytes %d-%d/%d", start, start+length-1, f.size)), start, length)
}

func TestLargeFileIsFetchedOnceInSlices(t *testing.T) {
	f := &film{size: 40*mib + 5}
	l, o := setup(t, f.serve)
	f.download(l).was(200, "MISS")
	f.download(l).was(200, "HIT")
	f.seek(l, 3*mib-1, 2*mib).was(206, "HIT")
	l.get("/", `If-None-Match: "0"`).is(304, "HIT", "")
	l.get("/", fmt.Sprintf("Range: bytes=%d-", f.size)).is(416, "HIT", "")
	l.do("HEAD", "/", "").was(200, "HIT").has(fmt.Sprint("Content-Length: ", f.size))
	o.expectRequests(1)
	entry := decode[proxy.Explanation](l.admin("GET", "/explain?url=/", "")).Variants[0]
	if int64(entry.BodyBytes) != f.size || *entry.SliceBytes != f.size || l.stats().Entries != 1 {
		t.Errorf("%+v with %d bytes in slices", entry, *entry.SliceBytes)
	}
}

func TestSeekFetchesOneSliceWhileADownloadIsStalled(t *testing.T) {
	f := &film{size: 2 << 30}
	l, o := setup(t, f.serve)
	stalled := l.open("/").was(200, "MISS")
	defer stalled.Body.Close()
	a := f.seek(l, 2_008_000_001, 3).was(206, "MISS")
	contains(t, "Cache-Status", a.Header.Get("Cache-Status"), "fwd=partial")
	equal(t, "Range at the origin", o.lastRequest().Header.Get("Range"), fmt.Sprintf("bytes=%d-%d", 1914*mib, 1915*mib-1))
	equal(t, "If-Range at the origin", o.lastRequest().Header.Get("If-Range"), `"0"`)
	f.seek(l, 1915*mib-1, 1) // its end comes with the storing of the slice
	f.seek(l, 1914*mib, 100).was(206, "HIT")
	o.expectRequests(2)
	if sent := f.sent.Load(); sent > 32*mib {
		t.Errorf("the origin has sent %d MiB", sent/mib)
	}
}

func TestWhatAClientsOwnRangeBroughtIsKept(t *testing.T) {
	f := &film{size: 100 * mib}
	l, o := setup(t, f.serve)
	f.seek(l, 5*mib+10, 3*mib).was(206, "MISS")
	equal(t, "Range at the origin", o.lastRequest().Header.Get("Range"), fmt.Sprintf("bytes=%d-%d", 5*mib+10, 8*mib+9))
	f.seek(l, 5*mib+10, 3*mib).was(206, "HIT")
	o.expectRequests(1)
	f.download(l).was(200, "MISS")
	o.expectRequests(3) // for the gaps before and after
	equal(t, "MiB from the origin", f.sent.Load()/mib, 101)
}

func dialWithSmallBuffer(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return conn, conn.(*net.TCPConn).SetReadBuffer(256 << 10)
}

func TestParallelDownloadsShareTheirFetches(t *testing.T) {
	f, g := &film{size: 120 * mib}, make(gate)
	l, _ := setup(t, func(c *call) { c.hold(g); f.serve(c) }, "CACHE_SIZE=32MiB")
	// The clients read in step. Linux would let each one's buffer grow to as much as the whole
	// cache, so that to Larder they would be further apart than it has memory for.
	inStep := newClient(&http.Transport{DisableKeepAlives: true, DialContext: dialWithSmallBuffer})
	opening := crowd(4, func(int) *answer { return open(t, inStep, http.MethodGet, l.url, nil) })
	l.awaitWaiting(4)
	g.open()
	answers := opening()
	for offset := int64(0); offset < f.size; offset += mib {
		want := f.text(offset, mib)
		for _, a := range answers {
			a.read(want)
		}
	}
	if sent := f.sent.Load(); sent > f.size*11/10 {
		t.Errorf("the origin has sent %d MiB", sent/mib)
	}
}

func TestTwoVersionsNeverMeetInOneResponse(t *testing.T) {
	f := &film{size: 50 * mib}
	l, _ := setup(t, f.serve)
	f.seek(l, 0, 4*mib)
	old := f.text(0, 4*mib)
	f.version.Add(1)
	if a := l.get("/"); a.err == nil || !strings.HasPrefix(old, a.body) {
		t.Errorf("got %d bytes and the error %v, want a part of the old version and an error", len(a.body), a.err)
	}
	f.download(l).was(200, "MISS").has(`ETag: "1"`)
	f.download(l).was(200, "HIT")
}

func TestChangeThatIsFoundBeforeTheHeaderCostsNoResponse(t *testing.T) {
	f := &film{size: 50 * mib}
	l, _ := setup(t, f.serve)
	f.seek(l, 0, mib)
	f.version.Add(1)
	f.seek(l, 30*mib, mib).was(206, "MISS").has(`ETag: "1"`)
	f.version.Add(1)
	f.seek(l, 40*mib, mib).has(`ETag: "2"`)
	f.download(l).was(200, "PASS") // it keeps changing
	contains(t, "explanation", l.admin("GET", "/explain?url=/", "").body, "unsliceable")
}

func TestOriginsThatAnswerRangesOddly(t *testing.T) {
	rewrite := func(change func(first, last int64) (int64, int64)) func(*call) {
		return func(c *call) {
			var first, last int64
			if _, err := fmt.Sscanf(c.Header.Get("Range"), "bytes=%d-%d", &first, &last); err == nil {
				first, last = change(first, last)
				c.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, last))
			}
		}
	}
	for name, tamper := range map[string]func(*call){
		"200":     func(c *call) { c.Header.Del("Range") },
		"shorter": rewrite(func(first, last int64) (int64, int64) { return first, min(last, first+300_000) }),
		"wider":   rewrite(func(first, last int64) (int64, int64) { return max(first-1000, 0), last + 1000 }),
		"another": rewrite(func(first, last int64) (int64, int64) { return first + 1000, last }),
		"compressed": func(c *call) {
			c.w.Header()["Content-Encoding"] = map[bool][]string{true: {"gzip"}}[c.Header.Get("Range") != ""]
		},
		"403 to a range": func(c *call) { c.w = refusing{c.w, c.Header.Get("Range") != ""} },
	} {
		t.Run(name, func(t *testing.T) {
			f := &film{size: 9*mib + 1}
			l, _ := setup(t, func(c *call) {
				if c.n > 1 {
					tamper(c)
				}
				f.serve(c)
			})
			f.seek(l, 0, 2*mib)
			f.download(l).was(200, "MISS")
			f.download(l).was(200, "HIT")
		})
	}
}

type refusing struct {
	http.ResponseWriter
	refuses bool
}

func (w refusing) WriteHeader(status int) {
	if w.refuses {
		status = http.StatusForbidden
	}
	w.ResponseWriter.WriteHeader(status)
}

func TestRangeWhoseLengthDisagreesIsNotKept(t *testing.T) {
	f := &film{size: 50 * mib}
	l, _ := setup(t, func(c *call) {
		if c.n > 1 {
			f.serve(c)
			return
		}
		c.reply(206, strings.Repeat("x", 2*mib), fresh, `ETag: "0"`, "Content-Length: "+strconv.Itoa(2*mib), fmt.Sprintf("Content-Range: bytes 0-%d/%d", mib-1, f.size))
	})
	l.get("/", fmt.Sprint("Range: bytes=0-", mib-1))
	f.download(l)
}

func TestAddressesWithETagsOfTheirOwn(t *testing.T) {
	t.Parallel()
	f := &film{size: 20 * mib}
	var urls []string
	for i := range 5 {
		urls = append(urls, newOrigin(t, func(c *call) { c.w.Header().Set("ETag", fmt.Sprintf(`"at%d"`, i)); f.serve(c) }).URL)
	}
	l := start(t, strings.Join(urls, ","))
	l.get("/other", "Range: bytes=0-0")
	for start := int64(0); start < f.size; start += 4 * mib {
		f.seek(l, start, mib)
	}
	f.download(l)
	f.download(l).was(200, "HIT")
}

func TestPurgeAndRevalidationCoverAllSlices(t *testing.T) {
	f := &film{size: 10 * mib}
	l, o := setup(t, f.serve)
	f.download(l)
	l.advance(2 * time.Minute)
	f.seek(l, 9*mib, mib).was(206, "MISS")
	equal(t, "purged softly", l.purge("url=/&soft=true"), 1)
	f.download(l).was(200, "MISS")
	f.download(l).was(200, "HIT")
	o.expectRequests(3)
	equal(t, "bytes from the origin", f.sent.Load(), f.size)
	for _, query := range []string{"tag=films", "url=/", "prefix=/", "all=true"} {
		equal(t, "purged", l.purge(query), 1)
		equal(t, "bytes after the purge", l.stats().Bytes, 0)
		f.version.Add(1)
		f.download(l).was(200, "MISS")
	}
}

func TestSlicesOfAHeadThatTurnsPrivateAreNotServed(t *testing.T) {
	f := &film{size: 10 * mib}
	l, _ := setup(t, func(c *call) {
		if c.n > 1 {
			c.w.Header().Set("Cache-Control", "private")
		}
		f.serve(c)
	})
	f.download(l)
	l.advance(2 * time.Minute)
	f.download(l).was(200, "PASS")
	equal(t, "entries", l.stats().Entries, 0)
}

func TestOnePassOverAHugeFileDisplacesNoHotPage(t *testing.T) {
	f, page := &film{size: 200 * mib}, noise(100<<10)
	l, _ := setup(t, func(c *call) {
		if c.URL.Path == "/" {
			f.serve(c)
		} else {
			c.reply(200, page, fresh)
		}
	}, "CACHE_SIZE=32MiB")
	const pages = 200
	visit := func() (hits int) {
		for i := range pages {
			if l.get(fmt.Sprint("/", i)).Header.Get("X-Cache") == "HIT" {
				hits++
			}
		}
		return hits
	}
	for range 3 {
		visit()
	}
	f.download(l)
	if hits, peak := visit(), l.peakMemory(); hits < pages-2 || peak > 96*mib {
		t.Errorf("%d of %d pages are left, and the peak was %d MiB", hits, pages, peak/mib)
	}
}

func TestWhatIsNotSliced(t *testing.T) {
	for name, tc := range map[string]struct{ field, setting string }{
		"over a limit that was set": {"X-A: 1", "MAX_OBJECT_SIZE=16MiB"},
		"with a weak ETag":          {`ETag: W/"0"`, "CACHE_SIZE=64MiB"},
	} {
		t.Run(name, func(t *testing.T) {
			f := &film{size: 20 * mib}
			l, _ := setup(t, func(c *call) { addFields(c.w.Header(), []string{tc.field}); f.serve(c) }, tc.setting)
			f.download(l).because("too-large")
			f.seek(l, mib, 10).was(206, "PASS").because("too-large")
		})
	}
}

func TestFailingOriginIsAskedForAMissingSliceOnce(t *testing.T) {
	f := &film{size: 50 * mib}
	l, o := setup(t, func(c *call) {
		if c.n == 2 {
			c.reply(503, "")
		} else {
			f.serve(c)
		}
	})
	f.seek(l, 0, mib)
	for range 3 {
		l.get("/", "Range: bytes=30000000-").was(502, "PASS").because("upstream-error")
	}
	f.seek(l, 0, mib).was(206, "HIT")
	o.expectRequests(2)
	l.advance(10 * time.Second)
	f.download(l)
}

func TestSnapshotKeepsSlices(t *testing.T) {
	f, snapshots := &film{size: 40 * mib}, "SNAPSHOT_DIR="+t.TempDir()
	l, o := setup(t, f.serve, snapshots)
	f.expectIn(l.open("/", site, fmt.Sprintf("Range: bytes=10-%d", 5*mib)), 10, 5*mib-9)
	l.stop()
	l = start(t, o.URL, snapshots)
	l.awaitOutput("snapshot loaded")
	f.expectIn(l.open("/", site, fmt.Sprintf("Range: bytes=10-%d", 5*mib)), 10, 5*mib-9).was(206, "HIT")
	f.download(l, site)
}

func TestSliceThatIsForOneUserReachesNobodyElse(t *testing.T) {
	for name, field := range map[string]string{"private": "Cache-Control: private", "cookie": "Set-Cookie: a=1", "vary": "Vary: Cookie"} {
		t.Run(name, func(t *testing.T) {
			public, personal := &film{size: 6 * mib}, &film{size: 6 * mib}
			personal.version.Store(1)
			l, _ := setup(t, func(c *call) {
				if c.w.Header().Set("ETag", `"same"`); c.Header.Get("Cookie") == "" {
					public.serve(c)
					return
				}
				addFields(c.w.Header(), []string{field})
				personal.serve(c)
			})
			public.seek(l, 0, mib)
			personal.expectIn(l.open("/", "Cookie: user=a", "Range: bytes=3000000-").was(206, "PASS"), 3_000_000, personal.size-3_000_000)
			if a := l.get("/", "Cookie: user=a"); a.err == nil || len(a.body) > mib {
				t.Errorf("got %d bytes and the error %v, want the response to break off where it would mix", len(a.body), a.err)
			}
			public.download(l)
		})
	}
}

func TestOneUsersErrorCostsNobodyElseTheFile(t *testing.T) {
	f := &film{size: 20 * mib}
	l, _ := setup(t, func(c *call) {
		if c.Header.Get("Cookie") != "" {
			c.reply(404, "")
		} else {
			f.serve(c)
		}
	})
	f.seek(l, 0, mib)
	l.get("/", "Cookie: token=old", "Range: bytes=9000000-").was(404, "PASS")
	f.seek(l, 0, mib).was(206, "HIT")
}

func TestFileThatTurnsIntoARedirectBreaksOneDownload(t *testing.T) {
	f := &film{size: 10 * mib}
	l, _ := setup(t, func(c *call) {
		if c.n > 1 {
			c.reply(302, "", "Location: /elsewhere")
		} else {
			f.serve(c)
		}
	})
	f.seek(l, 0, 2*mib)
	equal(t, "the first breaks off", l.get("/").err != nil, true)
	l.get("/").was(302, "PASS")
}

func TestFileWhoseRangesAreRefusedIsStoredFromItsStart(t *testing.T) {
	f := &film{size: 10 * mib}
	l, _ := setup(t, func(c *call) {
		c.w = refusing{c.w, c.n > 1 && c.Header.Get("Range") != ""}
		f.serve(c)
	})
	f.seek(l, 5*mib, mib)
	f.download(l).was(200, "MISS")
	f.download(l).was(200, "HIT")
}

func TestAbandonedSeekEndsItsFetch(t *testing.T) {
	f, asked, ended := &film{size: 10 * mib}, make(gate), make(gate)
	l, _ := setup(t, func(c *call) {
		if c.n == 1 {
			f.serve(c)
			return
		}
		asked.open()
		c.hold(nil)
		ended.open()
	})
	f.seek(l, 0, mib)
	w := l.send("GET / HTTP/1.1\nHost: " + l.addr + "\nRange: bytes=9000000-\n\n")
	receive(t, asked)
	must(t, w.Close())
	receive(t, ended)
}

func TestFileThatChangesBehindAPassMarker(t *testing.T) {
	f := &film{size: 10 * mib}
	l, _ := setup(t, func(c *call) {
		switch c.n {
		case 1:
			c.reply(200, "", "Cache-Control: no-store")
			return
		case 2:
			c.Header.Del("Range")
		case 3:
			f.version.Add(1)
		}
		f.serve(c)
	})
	l.get("/").was(200, "PASS")
	f.seek(l, 9*mib, 11).has(`ETag: "1"`)
}

func TestDownloadBreaksOffWhenTheOriginHangsUpOnASlice(t *testing.T) {
	f := &film{size: 50 * mib}
	l, _ := setup(t, func(c *call) {
		if c.n > 1 {
			c.hangUp()
		}
		f.serve(c)
	})
	f.seek(l, 0, mib)
	a := l.open("/").finish()
	equal(t, "bytes", len(a.body), mib)
	equal(t, "error", a.err, io.ErrUnexpectedEOF)
}
