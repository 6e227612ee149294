package e2e

import (
	"bytes"
	"crypto/sha256"
	bytewise "encoding/binary"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// A registry answers a blob's ranges, and names it by its digest in a strong ETag.
func TestBlobsOfARealRegistry(t *testing.T) {
	registry, addr := need(t, "docker-registry", "apt-get install docker-registry"), freeAddr(t)
	t.Parallel()
	spawn(t, exec.Command(registry, "serve", tempFile(t, "registry.yml", fmt.Sprintf(
		"version: 0.1\nlog: {level: error}\nstorage: {filesystem: {rootdirectory: %q}}\nhttp: {addr: %q}\n", t.TempDir(), addr))))
	awaitListening(t, addr)
	settings := []string{"DISK_DIR=" + t.TempDir(), "DISK_SIZE=256MiB", "CACHE_SIZE=16MiB"}
	l := start(t, addr, settings...)

	layer, sum := &film{size: 48*mib + 1}, sha256.New()
	_, _ = io.Copy(sum, layer.content(0, layer.size))
	digest := fmt.Sprintf("sha256:%x", sum.Sum(nil))
	upload := l.do(http.MethodPost, "/v2/shop/blobs/uploads/", "").was(202, "PASS").Header.Get("Location")
	open(t, client, http.MethodPut, upload+"&digest="+digest, layer.content(0, layer.size)).finish().was(201, "PASS")

	blob := "/v2/shop/blobs/" + digest
	l.do(http.MethodHead, blob, "", shop).was(200, "MISS").has("Docker-Content-Digest: " + digest)
	before := l.stats().Upstream.Requests
	layer.expectIn(l.open(blob, shop, "Range: bytes=40000000-").was(206, "MISS"), 40_000_000, layer.size-40_000_000)
	crowd(4, func(int) *answer { return layer.expectIn(l.open(blob, shop), 0, layer.size) })()
	if fetches := l.stats().Upstream.Requests - before; fetches > 4 {
		t.Errorf("a resumed pull and four whole ones took %d requests", fetches)
	}
	eventually(t, "the writer", func() bool { return l.stats().Disk.QueuedBytes == 0 })
	l.kill()
	l = start(t, addr, settings...)
	l.awaitOutput("disk loaded")
	layer.expectIn(l.open(blob, shop).was(200, "HIT"), 0, layer.size)
}

// silentHour is a WAV file of silence, an hour long, of which only the header is in memory.
type silentHour struct{ header []byte }

const silentHourSize = 3600 * 44100 * 2

func newSilentHour() silentHour {
	var header bytes.Buffer
	header.WriteString("RIFF")
	_ = bytewise.Write(&header, bytewise.LittleEndian, uint32(silentHourSize-8))
	header.WriteString("WAVEfmt ")
	_ = bytewise.Write(&header, bytewise.LittleEndian, []uint32{16, 1<<16 | 1, 44100, 44100 * 2, 16<<16 | 2})
	header.WriteString("data")
	_ = bytewise.Write(&header, bytewise.LittleEndian, uint32(silentHourSize-44))
	return silentHour{header.Bytes()}
}

func (r silentHour) ReadAt(p []byte, offset int64) (int, error) {
	clear(p)
	copy(p, r.header[min(offset, int64(len(r.header))):])
	return len(p), nil
}

func TestChromiumSeeksInALargeFile(t *testing.T) {
	var sent atomic.Int64
	l, _ := setup(t, func(c *call) {
		if !strings.HasSuffix(c.URL.Path, ".wav") {
			c.reply(200, "<link rel=icon href=data:,>", "Content-Type: text/html")
			return
		}
		addFields(c.w.Header(), []string{fresh, `ETag: "a"`, "Content-Type: audio/wav"})
		http.ServeContent(countingWriter{c.w, &sent}, c.Request, "", time.Time{}, io.NewSectionReader(newSilentHour(), 0, silentHourSize))
	})
	b := newBrowser(t)
	b.call("Network.setCacheDisabled", `{"cacheDisabled": true}`)
	b.visit(l.url)
	b.eval(`new Promise((done, fail) => window.video = Object.assign(document.createElement("video"), {onloadeddata: done, onerror: fail, src: "a.wav"}))`)
	for _, second := range []string{"3500", "1800", "1"} {
		b.eval(seekVideo + "(" + second + ")")
		equal(t, "position", b.eval("String(video.currentTime)"), second)
	}
	if s := l.stats(); sent.Load() > silentHourSize/2 || s.Bytes < 3*mib || s.NotCached["too-large"].Count > 0 {
		t.Errorf("the origin has sent %d MiB, and %d are stored", sent.Load()/mib, s.Bytes/mib)
	}
	equal(t, "problems", strings.Join(b.problems, "\n"), "")
}
