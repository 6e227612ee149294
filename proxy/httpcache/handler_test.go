package httpcache_test

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/textproto"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/httpcache"
)

func TestFieldsOfOuterMiddlewareStayWithTheirRequest(t *testing.T) {
	inForms(t, handlerForms, func(r *rig) {
		r.outer = func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				id := req.Header.Get("Id")
				setFields(w.Header(), "Id: "+id, "Set-Cookie: id="+id, "Vary: Origin", "Cache-Control: no-cache", "Content-Type: application/json")
				next.ServeHTTP(w, req)
			})
		}
		r.serve(httpcache.Options{}, r.numbered(aMinute, "Vary: Theme"))
		for _, want := range []string{"MISS", "HIT"} {
			h := r.wants(r.get("/", "Id: "+want), "200 "+want+" 1").Header
			r.equal("the fields", [][]string{h["Id"], h["Set-Cookie"], h["Vary"], h["Cache-Control"], h["Content-Type"]},
				[][]string{{want}, {"id=" + want}, {"Origin", "Theme"}, {"max-age=60"}, {"application/json"}})
		}
	})
}

type gzipWriter struct {
	http.ResponseWriter
	z *gzip.Writer
}

func (w gzipWriter) Write(p []byte) (int, error) { return w.z.Write(p) }

func TestOuterMiddlewareMayCompress(t *testing.T) {
	inForms(t, handlerForms, func(r *rig) {
		r.outer = func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
				w.Header().Set("Content-Encoding", "gzip")
				z := gzip.NewWriter(w)
				defer z.Close()
				next.ServeHTTP(gzipWriter{w, z}, req)
			})
		}
		r.serve(httpcache.Options{}, r.numbered(aMinute))
		r.wants(r.get("/"), "200 MISS 1")
		r.wants(r.get("/"), "200 HIT 1")
	})
}

func TestWriterKeepsTheRulesOfNetHTTP(t *testing.T) {
	inForms(t, handlerForms, func(r *rig) {
		errs := make(chan error, 1)
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			setFields(w.Header(), aMinute, "Content-Length: 2")
			switch req.URL.Path {
			case "/empty":
				w.WriteHeader(http.StatusNoContent)
			case "/short":
				write(w, "a")
				return
			default:
				w.Header()["Content-Type"] = nil
				write(w, "ab")
				w.WriteHeader(http.StatusTeapot)
				w.Header().Set("Late", "1")
			}
			_, err := io.WriteString(w, "c")
			errs <- err
		})
		h := r.wants(r.get("/"), "200 MISS ab").Header
		r.equal("the fields", [][]string{h["Late"], h["Content-Type"]}, "[[] []]")
		r.equal("the error", <-errs, http.ErrContentLength)
		r.wants(r.get("/empty"), "204 MISS")
		r.equal("the error", <-errs, http.ErrBodyNotAllowed)
		r.breaks(r.get("/short"))
		r.equal("stored", r.explain("/short").Cached, false)
	})
}

func TestResponseEndsWithItsStatedLengthWhileTheHandlerGoesOn(t *testing.T) {
	for _, c := range []struct {
		field, want string
		parts       []string
	}{
		{aMinute, "200 MISS whole", []string{"whole"}}, {aMinute, "200 MISS whole", []string{"who", "le", ""}},
		{"A: b", "200 PASS whole", []string{"whole", ""}}, {"A: b", "200 PASS whole", []string{"who", "le"}},
	} {
		inForms(t, handlerForms, func(r *rig) {
			g, served, uncancelled := make(gate), make(chan struct{}), make(chan bool, 1)
			r.outer = func(next http.Handler) http.Handler {
				return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
					defer close(served)
					next.ServeHTTP(w, req)
				})
			}
			r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
				setFields(w.Header(), c.field, "Content-Length: 5")
				for _, part := range c.parts {
					flush(w, part)
				}
				uncancelled <- g.pass(req) && req.Context().Err() == nil
			})
			r.wants(r.get("/"), c.want)
			<-served
			close(g)
			r.equal("the handler went on", <-uncancelled, true)
		})
	}
}

func TestTrailers(t *testing.T) {
	for name, app := range map[string]http.HandlerFunc{
		"declared": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Trailer", "Sum")
			write(w, "content")
			w.Header().Set("Sum", "7")
		},
		"by prefix": func(w http.ResponseWriter, _ *http.Request) {
			flush(w, "content")
			w.Header().Set(http.TrailerPrefix+"Sum", "7")
		},
		"by prefix, before the header": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set(http.TrailerPrefix+"Sum", "7")
			write(w, "content")
		},
	} {
		t.Run(name, func(t *testing.T) {
			inForms(t, allForms, func(r *rig) {
				r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
					if req.URL.Path == "/" {
						setFields(w.Header(), aMinute)
					}
					app(w, req)
				})
				for _, c := range [][2]string{{"/", "MISS"}, {"/", "HIT"}, {"/unstored", "PASS"}, {"/unstored", "PASS"}} {
					got := r.wants(r.get(c[0]), "200 "+c[1]+" content")
					r.equal("the trailer of a "+c[1], []any{got.Trailer, got.Header["Sum"], got.Header["Trailer"]}, "[map[Sum:[7]] [] []]")
				}
			})
		})
	}
}

func TestInterimResponses(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			w.Header().Set("Link", "</a.css>")
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
			if req.URL.Path == "/" {
				setFields(w.Header(), aMinute)
			}
		})
		for _, c := range [][3]string{
			{"/", "MISS", "[103 </a.css>]"}, {"/", "HIT", "[]"}, {"/unstored", "PASS", "[103 </a.css>]"}, {"/unstored", "PASS", "[103 </a.css>]"},
		} {
			var interim []any
			ctx := httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
				interim = append(interim, status, h.Get("Link"))
				return nil
			}})
			r.equal("the final Link", r.wants(<-r.start(ctx, c[0]), "200 "+c[1]).Header["Link"], "[]")
			r.equal("before a "+c[1], interim, c[2])
		}
	})
}

// echo takes the connection, sends a head, and then sends back each line.
func echo(w http.ResponseWriter, head string) {
	conn, buffers, err := w.(http.Hijacker).Hijack()
	if err != nil {
		http.Error(w, fmt.Sprint("not supported: ", errors.Is(err, http.ErrNotSupported)), http.StatusNotImplemented)
		return
	}
	defer conn.Close()
	write(conn, head)
	for lines := bufio.NewScanner(buffers); lines.Scan(); {
		write(conn, lines.Text(), "\n")
	}
}

func TestUpgrade(t *testing.T) {
	inForms(t, []form{handlerHTTP1, aroundProxy, transportHTTP1, withinProxy}, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			if req.Header.Get("Upgrade") == "" {
				r.numbered(aMinute)(w, req)
			} else {
				echo(w, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
			}
		})
		r.wants(r.get("/"), "200 MISS 1")
		res := r.begin(r.Context(), "/", "", "Connection: Upgrade", "Upgrade: echo")
		write(res.Body.(io.Writer), "ping\n")
		r.reads(res.Body, "ping\n")
		r.wants(r.get("/"), "200 HIT 1")
	})
}

func TestHijackWithoutUpgrade(t *testing.T) {
	r := &rig{T: t}
	g := make(gate)
	r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		g.pass(req)
		echo(w, "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nConnection: close\r\nContent-Length: 3\r\n\r\n"+req.Header.Get("User"))
	})
	ann, bob := r.queue(t.Context(), "/", "User: ann"), r.queue(t.Context(), "/", "User: bob")
	close(g)
	r.wants(<-ann, "200  ann")
	r.wants(<-bob, "200  bob")
	r.equal("stored", r.explain("/").Cached, false)
	r.equal("the server's log", r.log.String(), "")
}

func TestHijackAfterWriteHeader(t *testing.T) {
	r := &rig{T: t}
	r.serve(httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), "Connection: Upgrade", "Upgrade: echo")
		w.WriteHeader(http.StatusSwitchingProtocols)
		echo(w, "")
	})
	for _, fields := range [][]string{nil, {"Connection: Upgrade", "Upgrade: echo"}} {
		res := r.begin(t.Context(), "/", "", fields...)
		write(res.Body.(io.Writer), "ping\n")
		r.reads(res.Body, "ping\n")
	}
}

func TestResponseControllerReachesTheConnection(t *testing.T) {
	inForms(t, handlerForms, func(r *rig) {
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) {
			control, later := http.NewResponseController(w), time.Now().Add(time.Hour)
			write(w, errors.Join(control.SetReadDeadline(later), control.SetWriteDeadline(later), control.Flush()))
		})
		for _, method := range []string{"GET", "GET", "POST"} {
			r.wants(r.send(method, "/"), "200 PASS <nil>")
		}
	})
}

func TestHandlerThatEndsItsGoroutineIsAborted(t *testing.T) {
	r := &rig{T: t}
	r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
		r.numbered(aMinute)(w, req)
		runtime.Goexit()
	})
	r.breaks(r.get("/"))
	r.equal("stored", r.explain("/").Cached, false)
}

func TestCloseLeavesAHijackedConnectionAlone(t *testing.T) {
	r := &rig{T: t}
	r.serve(httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) {
		echo(w, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
	})
	res := r.begin(t.Context(), "/", "")
	r.must(r.cache.Close())
	write(res.Body.(io.Writer), "ping\n")
	r.reads(res.Body, "ping\n")
}

func TestHijackFailsOverHTTP2(t *testing.T) {
	r := &rig{T: t, form: handlerHTTP2}
	r.serve(httpcache.Options{}, func(w http.ResponseWriter, _ *http.Request) { echo(w, "") })
	r.wants(r.get("/"), "501 MISS not supported: true")
	r.wants(r.send("POST", "/"), "501 PASS not supported: true")
}

// recovering is middleware that reports each panic, and then aborts the response.
func recovering(panics chan<- any) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			defer func() {
				if value := recover(); value != nil {
					panics <- value
					panic(http.ErrAbortHandler)
				}
			}()
			next.ServeHTTP(w, req)
		})
	}
}

func TestPanicBeforeTheHeaderCostsOneRequest(t *testing.T) {
	for _, value := range []any{"boom", http.ErrAbortHandler} {
		inForms(t, handlerForms, func(r *rig) {
			g, panics := make(gate), make(chan any, 9)
			r.outer = recovering(panics)
			r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
				g.pass(req)
				r.numbered(aMinute)(w, req)
				if req.Header.Get("Panic") != "" {
					panic(value)
				}
			})
			leader, one, other := r.queue(r.Context(), "/", "Panic: 1"), r.queue(r.Context(), "/"), r.queue(r.Context(), "/")
			close(g)
			r.breaks(<-leader)
			r.equal("the waiters' bodies", (<-one).body+(<-other).body, "22")
			r.equal("the panic, and further ones", []any{<-panics == value, len(panics)}, "[true 0]")
			r.equal("the log has the stack", strings.Contains(r.log.String(), "handler_test.go"), value == "boom")
		})
	}
}

func TestPanicWithinTheBodyCostsOneRequest(t *testing.T) {
	for _, value := range []any{"boom", http.ErrAbortHandler} {
		inForms(t, handlerForms, func(r *rig) {
			g, panics := make(gate), make(chan any, 9)
			r.outer = recovering(panics)
			r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
				setFields(w.Header(), aMinute)
				flush(w, "first")
				g.pass(req)
				flush(w, " "+req.Header.Get("Second"))
				if req.Header.Get("Panic") != "" {
					panic(value)
				}
				write(w, " third")
			})
			leader := r.begin(r.Context(), "/", "first", "Second: a", "Panic: 1")
			same, different := r.begin(r.Context(), "/", "first", "Second: a"), r.begin(r.Context(), "/", "first", "Second: b")
			close(g)
			r.breaks(readReply(leader, nil))
			r.wants(readReply(same, nil), "200 HIT  a third")
			r.breaks(readReply(different, nil)) // Its own body does not start with what it has been sent.
			raised := map[any]int{<-panics: 1}
			raised[<-panics]++
			want := map[any]int{http.ErrAbortHandler: 1}
			want[value]++
			r.equal("the panics", []int{raised[value], len(raised), len(panics)}, []int{want[value], len(want), 0})
			r.wants(r.get("/", "Second: c"), "200 MISS first c third")
		})
	}
}

func TestPanicOfARequestThatIsNotSharedReachesItsMiddleware(t *testing.T) {
	inForms(t, handlerForms, func(r *rig) {
		panics := make(chan any, 1)
		r.outer = recovering(panics)
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			if req.Header.Get("Flush") != "" {
				flush(w, "first")
			}
			panic("boom")
		})
		r.client.Transport.(*http.Transport).DisableKeepAlives = true // Otherwise it would try again.
		for _, c := range [][2]string{{"GET", "Flush: 1"}, {"GET", "Flush: 1"}, {"GET", "A: b"}, {"POST", "Flush: 1"}, {"POST", "A: b"}} {
			r.breaks(r.send(c[0], "/", c[1]))
			r.equal("the panic", <-panics, "boom")
		}
	})
}

func TestPanicForASliceCostsOneRequest(t *testing.T) {
	content := noise(1 << 20)
	r, g, panics := &rig{T: t, form: handlerHTTP2}, make(gate), make(chan any, 9)
	r.outer = recovering(panics)
	r.serve(httpcache.Options{Size: 4 << 20}, func(w http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Panic") != "" {
			g.pass(req)
			panic("boom")
		}
		serveFile(w, req, strings.NewReader(content))
	})
	r.wants(r.get("/", "Range: bytes=0-1"), "206 MISS "+content[:2])
	leader := r.start(t.Context(), "/", "Range: bytes=-2", "Panic: 1")
	r.awaitCalls(2)
	other := r.start(t.Context(), "/", "Range: bytes=-2")
	r.await("both to wait for the slice", func() bool { return len(goroutinesIn("awaitClaim")) == 2 })
	close(g)
	r.breaks(<-leader)
	r.equal("the other's range", (<-other).body, content[len(content)-2:])
	r.equal("panics", len(panics), 1)
}

func TestPanicInARefreshCostsNoRequest(t *testing.T) {
	r := &rig{T: t}
	r.serve(httpcache.Options{StaleWhileRevalidate: time.Minute}, func(w http.ResponseWriter, req *http.Request) {
		if r.calls.Load() > 1 {
			panic("boom")
		}
		r.numbered(aMinute)(w, req)
	})
	r.wants(r.get("/"), "200 MISS 1")
	r.clock.Add(60)
	r.wants(r.get("/"), "200 STALE 1")
	r.await("the panic to be logged", func() bool { return strings.Contains(r.log.String(), "boom") })
	r.wants(r.get("/"), "200 STALE 1")
}

func TestTruncatedBodyIsNeverStored(t *testing.T) {
	inForms(t, allForms, func(r *rig) {
		g := make(gate)
		r.serve(httpcache.Options{}, func(w http.ResponseWriter, req *http.Request) {
			inTwoParts(g, aMinute)(w, req)
			if r.calls.Load() == 1 {
				panic(http.ErrAbortHandler)
			}
		})
		res := r.begin(r.Context(), "/", "first")
		close(g)
		r.breaks(readReply(res, nil))
		r.wants(r.get("/"), "200 MISS first second")
	})
}

func TestAHandlerIsNotifiedWhenItsClientLeaves(t *testing.T) {
	c, err := httpcache.New(httpcache.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	notified := make(chan bool)
	server := httptest.NewServer(c.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		gone := w.(interface{ CloseNotify() <-chan bool }).CloseNotify()
		w.Header().Set("Content-Type", "text/event-stream")
		w.(http.Flusher).Flush()
		notified <- <-gone
	})))
	defer server.Close()
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		r, _ := http.NewRequestWithContext(t.Context(), method, server.URL, nil)
		res, err := server.Client().Do(r)
		if err != nil {
			t.Fatal(err)
		}
		_ = res.Body.Close()
		if !<-notified {
			t.Errorf("%s: the channel was closed, and not sent to", method)
		}
	}
}
