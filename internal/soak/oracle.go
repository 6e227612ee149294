package soak

import (
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/valyala/fasthttp"
)

var violations = []string{"corrupt", "other-user", "other-variant", "purged", "too-stale", "hung", "older", "rewritten", "stampede"}

// Answer is what a client got.
type Answer struct {
	Status int // zero if no head arrived
	Header http.Header
	Body   string
	Err    error // why the response has no clean end
}

// delivery is one of the origin's responses at one replica.
type delivery struct {
	replica int
	made    string
}

const anyReplica = -1

// Oracle judges each response of a soak.
type Oracle struct {
	*Site
	// Report is told of the first few violations of each kind.
	Report func(violation string)

	// Exact means that the site sees each request once, and in the order of sending,
	// as only a simulation can promise. It adds the checks that depend on that.
	Exact bool

	// SlicedAbove is the size of body above which Larder may store slices.
	SlicedAbove int

	delivered sync.Map // for each delivery, the time when a client first had it
}

// Violation counts a broken promise.
func (o *Oracle) Violation(kind string, v *Visit, a *Answer, detail string) {
	if o.Counts.Add("violations", kind) <= 3 {
		o.Report(fmt.Sprintf("%s: %s\n%s %s, %v\n%d %v\n%.100q, %v", kind, detail, v.Method, v.Page.Path, v.Header, a.Status, a.Header, a.Body, a.Err))
	}
}

// Judge compares the answer to a GET or a HEAD with what the site made, and with
// the purges that had finished before the visit began.
func (o *Oracle) Judge(v *Visit, a *Answer) {
	o.Counts.Add("requests", "all")
	o.open.Delete(v.id)
	if o.Exact {
		o.judgeArrivals(v, a)
	}
	if os.IsTimeout(a.Err) {
		o.Violation("hung", v, a, "no end to the response")
	}
	switch a.Status {
	case 0: // the client left, or the reset that marks a cut body overtook the head
		o.Counts.Add("statuses", "none")
		return
	case http.StatusOK, http.StatusPartialContent, http.StatusNotModified:
		o.judgeContent(v, a)
	case http.StatusInternalServerError:
		if a.Header.Get("X-Failed") != v.Page.Path+" "+v.user {
			o.Violation("other-user", v, a, "an error that was meant for another request")
		}
		o.judgeAge(v, a, negativeTTL)
	case http.StatusRequestedRangeNotSatisfiable:
		_, size, _ := strings.Cut(a.Header.Get("Content-Range"), "/")
		if n, err := strconv.Atoi(size); !v.seeks || err != nil || n > v.first {
			o.Violation("corrupt", v, a, "a range within the body was refused")
		}
	case http.StatusBadGateway, http.StatusGatewayTimeout:
		if strings.Contains(a.Body, "127.0.0.1") {
			o.Violation("corrupt", v, a, "an error names an address")
		}
	default:
		o.Violation("corrupt", v, a, "a status that nothing here calls for")
	}
	o.Counts.Add("statuses", strconv.Itoa(a.Status))
	o.Counts.Add("outcomes", a.Header.Get("X-Cache"))
}

func (o *Oracle) judgeContent(v *Visit, a *Answer) {
	got, err := parseEdition(a.Header.Get("ETag"))
	want, stale := v.Page.edition(v.language, v.user, got.version), a.Header.Get("X-Cache") == "STALE"
	switch {
	case err != nil || got.path != want.path:
		o.Violation("corrupt", v, a, "not this URL's response")
		return
	case got.user != want.user:
		o.Violation("other-user", v, a, "made for "+got.user)
	case got.language != want.language:
		o.Violation("other-variant", v, a, "made in "+got.language)
	case got.version < v.purged || got.version < v.softPurged && !stale:
		o.Violation("purged", v, a, fmt.Sprint("version ", got.version))
	case o.Exact && got.version < v.seen:
		o.Violation("older", v, a, fmt.Sprintf("version %d after %d", got.version, v.seen))
	case a.Status == http.StatusOK && v.Method == http.MethodGet && a.Err == nil && !v.Leaves && a.Header.Get("X-Cache") != "PASS":
		v.Page.seenBy(v.language, v.user).raise(got.version)
	}
	if stale {
		o.judgeAge(v, a, v.Page.lifetime+staleWindow)
	} else {
		o.judgeAge(v, a, v.Page.lifetime)
	}
	if problem := o.bodyProblem(v, a, got); problem != "" {
		o.Violation("corrupt", v, a, problem)
	}
}

// judgeAge measures from when any client first had the response, as the origin
// made or confirmed it, to when this request began. That is never more than its
// age when Larder chose it.
func (o *Oracle) judgeAge(v *Visit, a *Answer, allowed time.Duration) {
	made, status := a.Header.Get("X-Made"), a.Header.Get("Cache-Status")
	if made == "" {
		o.Violation("corrupt", v, a, "X-Made is missing")
		return
	}
	age := func(replica int) time.Duration {
		first, _ := o.delivered.LoadOrStore(delivery{replica, made}, o.now())
		return v.began - first.(time.Duration)
	}
	here, anywhere := age(v.Replica), age(anyReplica)
	// A request may join a fill whose answer is still on its way from another
	// replica, however long that takes.
	if here < 0 && (strings.Contains(status, "detail=fleet") || strings.Contains(status, "detail=negative")) {
		return
	}
	const slew = 50 * time.Millisecond // Larder uses the wall clock, which may be adjusted.
	if anywhere > allowed+slew {
		o.Violation("too-stale", v, a, fmt.Sprintf("%v old where %v is allowed", anywhere, allowed))
	}
}

// mayBeSliced reports whether a response may lose a slice while it is sent, so that it
// depends on the site after all.
func (o *Oracle) mayBeSliced(a *Answer, size int) bool {
	return size > o.SlicedAbove && a.Header.Get("Accept-Ranges") != ""
}

var decoders = map[string]func(dst, src []byte) ([]byte, error){
	"gzip": fasthttp.AppendGunzipBytes, "br": fasthttp.AppendUnbrotliBytes, "zstd": fasthttp.AppendUnzstdBytes,
}

func (o *Oracle) bodyProblem(v *Visit, a *Answer, e edition) string {
	if a.Status == http.StatusNotModified {
		if v.validator != e.etag() {
			return "a 304 for a copy that the client does not have"
		}
		return ""
	}
	got, want := a.Body, v.Page.body(e)
	if a.Header.Get("X-Checksum") != checksum(want) {
		return "the header mixes two responses"
	}
	whole, coding := a.Err == nil && !v.Leaves, a.Header.Get("Content-Encoding")
	if a.Status == http.StatusPartialContent {
		size := len(want)
		if coding != "" { // the range is of the compressed bytes, which only decode if it has them all
			_, total, _ := strings.Cut(a.Header.Get("Content-Range"), "/")
			size, _ = strconv.Atoi(total)
		}
		last := min(v.last, size-1)
		if a.Header.Get("Content-Range") != fmt.Sprintf("bytes %d-%d/%d", v.first, last, size) || whole && len(got) != last+1-v.first {
			return "not the range that was asked for"
		}
		if coding == "" {
			want = want[v.first : last+1]
		} else if last+1-v.first < size {
			whole = false
		}
	}
	switch {
	case v.Method == http.MethodHead:
		return ""
	case a.Err != nil && !v.Leaves && strings.Contains(a.Header.Get("Cache-Status"), "; hit") && !o.mayBeSliced(a, len(v.Page.body(e))):
		return "a stored response broke off"
	case !whole && coding == "" && !strings.HasPrefix(want, got):
		return "the part that arrived is wrong"
	case !whole:
		o.Counts.Add("bodies", "partial")
		return ""
	case coding != "":
		plain, err := decoders[coding](nil, []byte(got))
		if err != nil {
			return err.Error()
		}
		got = string(plain)
		o.Counts.Add("bodies", "compressed")
	}
	if got != want {
		return fmt.Sprintf("a body of %d bytes looks complete, and is not the %d that were sent", len(got), len(want))
	}
	o.Counts.Add("bodies", "whole")
	return ""
}
