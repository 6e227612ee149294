package upstream

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// startOrigin serves its own IP address and the protocol of each request.
func startOrigin(t *testing.T, ip, port string, http2 bool) (origin *httptest.Server, accepted *atomic.Int32) {
	listener, err := net.Listen("tcp", net.JoinHostPort(ip, port))
	if err != nil {
		t.Fatal(err)
	}
	accepted = new(atomic.Int32)
	origin = &httptest.Server{Listener: listener, EnableHTTP2: http2, Config: &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = fmt.Fprint(w, ip, " ", r.Proto) }),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				accepted.Add(1)
			}
		},
	}}
	if http2 {
		origin.StartTLS()
	} else {
		origin.Start()
	}
	t.Cleanup(origin.Close)
	return origin, accepted
}

func TestDNSIsFollowedAndOutlasted(t *testing.T) {
	for protocol, http2 := range map[string]bool{"HTTP/1.1": false, "HTTP/2.0": true} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			old, accepted := startOrigin(t, "127.0.0.1", "0", http2)
			address, _ := url.Parse(old.URL)
			startOrigin(t, "127.0.0.2", address.Port(), http2)
			address.Host = "example.com:" + address.Port() // the name in httptest's certificate
			roots := x509.NewCertPool()
			if http2 {
				roots.AddCert(old.Certificate())
			}

			// Each lookup waits for the test to give its answer; an empty one fails.
			answers := make(chan string, 1)
			answers <- "127.0.0.1"
			asked := make(chan struct{}, 16)
			u := New(t.Context(), Options{
				TLS: &tls.Config{RootCAs: roots}, Timeout: time.Minute, ConnectTimeout: time.Minute,
				Resolve: func(ctx context.Context, _ string) ([]netip.Addr, error) {
					asked <- struct{}{}
					select {
					case answer := <-answers:
						if answer != "" {
							return []netip.Addr{netip.MustParseAddr(answer)}, nil
						}
					case <-ctx.Done():
					}
					return nil, errors.New("no name server")
				},
			}, Settings{Addresses: []*url.URL{address}})
			expect := func(ip string, oldConnections int32) {
				t.Helper()
				res, err := u.Do(t.Context(), &message.Request{Method: http.MethodGet, Target: "/"}, nil)
				if err != nil {
					t.Fatal(err)
				}
				defer res.Close()
				if body, err := io.ReadAll(res.Body); err != nil || string(body) != ip+" "+protocol || accepted.Load() != oldConnections {
					t.Fatalf("got %q, %v after %d connections to the old address; want %s after %d", body, err, accepted.Load(), ip, oldConnections)
				}
			}
			// That the next lookup has begun shows that the last answer has been acted on.
			awaitLookup := func() {
				t.Helper()
				select {
				case <-asked:
				case <-time.After(time.Minute):
					t.Fatal("the name is not looked up again")
				}
			}

			expect("127.0.0.1", 1)
			awaitLookup()
			answers <- ""
			awaitLookup()
			awaitLookup()
			expect("127.0.0.1", 1)
			old.CloseClientConnections()
			expect("127.0.0.1", 2)
			expect("127.0.0.1", 2)

			answers <- "127.0.0.2"
			awaitLookup()
			expect("127.0.0.2", 2)
		})
	}
}
