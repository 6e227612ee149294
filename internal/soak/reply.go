package soak

import (
	"cmp"
	"context"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"time"
)

// Reply is what the site sends for one request. Its transport acts it out.
type Reply struct {
	Hang  bool // nothing is sent until Larder gives up
	Reset bool // the connection is closed in place of a response

	// Answered, if set, is to be called when Larder has the header or has given up.
	Answered func()

	Status int
	Header http.Header // with Content-Length unless the body is to be chunked
	// First is the start of the body. It is followed by Pause, and then by Rest, or
	// by a broken connection if Truncate is set.
	First, Rest string
	Pause       func()
	Truncate    bool
}

// Write changes the page at a path, as a PUT does, and returns the header of the answer.
func (s *Site) Write(path string) http.Header {
	s.byPath[path].purges.Add(1)
	return http.Header{"X-Version": {strconv.FormatInt(s.byPath[path].version.Add(1), 10)}}
}

// Reply decides the answer to a GET or a HEAD. It may stall first, until ctx ends.
func (s *Site) Reply(ctx context.Context, method, path string, request http.Header) (reply Reply) {
	p := s.byPath[path]
	if p == nil { // this is a health probe
		return whole(http.StatusNotFound, http.Header{}, "")
	}
	arrived := s.arrive(method, request)
	user := cmp.Or(strings.TrimPrefix(request.Get("Cookie"), "user="), strings.TrimPrefix(request.Get("Authorization"), "Bearer "), "nobody")
	e := p.edition(request.Get("Accept-Language"), user, p.version.Load())
	number := s.requests.Add(1)
	random := rand.New(rand.NewPCG(s.seed, number)) //nolint:gosec // it has to be seeded
	var faults int64
	happens := func(percent int, fault string) bool {
		if random.IntN(100) >= percent {
			return false
		}
		s.Counts.Add("origin", fault)
		if fault != "stalls" {
			p.faults.Add(1)
			faults++
		}
		return true
	}

	if happens(15, "stalls") { // The version is already chosen, so purges can overtake it.
		s.stall(ctx, p, random)
	}
	defer func() {
		reply.Answered = func() {
			p.faultsSeen.Add(faults)
			if arrived != nil {
				arrived()
			}
		}
	}()
	if random.IntN(2000) == 0 && happens(100, "hangs") {
		return Reply{Hang: true}
	}
	if happens(2, "resets") {
		return Reply{Reset: true}
	}
	header := http.Header{"X-Made": {strconv.FormatUint(number, 10)}}
	if happens(2, "errors") {
		header.Set("X-Failed", p.Path+" "+user)
		return whole(http.StatusInternalServerError, header, "failed")
	}
	body := p.body(e)
	maps.Copy(header, p.fields)
	header["Etag"], header["X-Checksum"] = []string{e.etag()}, []string{checksum(body)}
	header["Surrogate-Key"], header["Content-Type"] = []string{p.tag}, []string{"text/plain"}
	if request.Get("Range")+request.Get("If-None-Match") != "" {
		w := httptest.NewRecorder()
		maps.Copy(w.Header(), header)
		http.ServeContent(w, &http.Request{Method: method, Header: request}, "", time.Time{}, strings.NewReader(body))
		reply = Reply{Status: w.Code, Header: w.Header()}
		if w.Body.Len() == 0 {
			return reply
		}
		body = w.Body.String()
	} else {
		reply = Reply{Status: http.StatusOK, Header: header}
		if random.IntN(2) == 0 || header.Get("Accept-Ranges") != "" {
			header.Set("Content-Length", strconv.Itoa(len(body)))
		}
	}
	if request.Get("If-Range") != "" {
		s.Counts.Add("slices", strconv.Itoa(reply.Status))
	}
	cut := random.IntN(len(body))
	reply.First, reply.Rest = body[:cut], body[cut:]
	stalls := happens(10, "stalls")
	reply.Truncate = happens(3, "truncations")
	reply.Pause = func() {
		if stalls {
			s.stall(ctx, p, random)
		}
	}
	return reply
}

func whole(status int, header http.Header, body string) Reply {
	header.Set("Content-Length", strconv.Itoa(len(body)))
	return Reply{Status: status, Header: header, Rest: body}
}

func (s *Site) stall(ctx context.Context, p *Page, random *rand.Rand) {
	select {
	case s.Stalling <- p:
	default:
	}
	select {
	case <-time.After(time.Duration(random.Int64N(int64(80 * time.Millisecond)))):
	case <-ctx.Done():
	}
}
