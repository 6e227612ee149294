package fleet_test

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers"
	"github.com/larder-cache/larder/proxy/internal/fleet/redis"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

const secret = "0123456789abcdef0123456789abcdef"

// patient keeps a busy machine from causing timeouts.
var patient = fleet.Options{Namespace: "shop", Timeout: 5 * time.Second}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for end := time.Now().Add(20 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// listen opens a TCP port whose number is free for UDP too.
func listen() net.Listener {
	for {
		l := must(net.Listen("tcp", "127.0.0.1:0"))
		if packets, err := net.ListenPacket("udp", l.Addr().String()); err == nil {
			_ = packets.Close()
			return l
		}
		_ = l.Close()
	}
}

func freePort() string {
	l := listen()
	defer l.Close()
	_, port, _ := net.SplitHostPort(l.Addr().String())
	return port
}

// startRedis returns the address of a new server or Sentinel.
func startRedis(t *testing.T, args ...string) string {
	t.Helper()
	if _, err := exec.LookPath("redis-server"); err != nil {
		const missing = "redis-server is missing: apt-get install redis-server"
		if os.Getenv("CI") != "" {
			t.Fatal(missing)
		}
		t.Skip(missing)
	}
	for range 5 { // another process may take the port first
		port := freePort()
		server := exec.Command("redis-server", append(args, "--bind", "127.0.0.1", "--port", port, "--save", "", "--dir", t.TempDir())...)
		lines := bufio.NewScanner(must(server.StdoutPipe()))
		if err := server.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() {
			_ = server.Process.Kill()
			_ = server.Wait()
		})
		for lines.Scan() {
			if strings.Contains(lines.Text(), "Ready to accept connections") || strings.Contains(lines.Text(), "+monitor") {
				return "127.0.0.1:" + port
			}
		}
	}
	t.Fatal("redis-server does not start")
	return ""
}

// eachKind runs a test on real peers and on a real Redis. Each call of next gives the way into
// the fleet for one more replica.
func eachKind(t *testing.T, test func(t *testing.T, next func() fleet.Join)) {
	t.Run("peers", func(t *testing.T) {
		var addresses []string
		test(t, func() fleet.Join {
			l := listen()
			addresses = append(addresses, l.Addr().String())
			return peers.New(peers.Options{Options: patient, Peers: addresses, Secret: secret, Listener: l})
		})
	})
	t.Run("redis", func(t *testing.T) {
		opts := redis.Options{Options: patient, Addresses: []string{startRedis(t)}}
		test(t, func() fleet.Join { return redis.New(opts) })
	})
}

// replica is a store in a fleet. The test plays the engine's part.
type replica struct {
	fleet.Fleet
	t     *testing.T
	store *store.Store
	leave func()
	// released means that it plays an earlier release, which knows only former keys.
	released bool
}

func newStore() *store.Store {
	return store.New(store.Options{Budget: 8 << 20, MaxObject: 1 << 20, Now: time.Now, Poison: true})
}

func start(t *testing.T, join fleet.Join) *replica {
	t.Helper()
	r := &replica{t: t, store: newStore()}
	r.Fleet = must(join(fleet.Replica{Store: r.store}))
	r.leave = sync.OnceFunc(r.Close)
	t.Cleanup(r.leave)
	return r
}

// awaitMembers waits until each replica sees just these.
func awaitMembers(replicas ...*replica) {
	for _, r := range replicas {
		r.t.Helper()
		eventually(r.t, "the replicas see each other", func() bool {
			status := r.Status()
			return status.Connected && status.MemberCount == len(replicas)
		})
	}
}

func (r *replica) miss(key string) fleet.Miss {
	return fleet.Miss{
		Key: key, Selector: new(store.VariantSelector), Since: r.store.Log().Position(),
		Wanted: func(*store.Object) bool { return true }, Revalidates: func() bool { return false },
	}
}

func (r *replica) response(key, content string) *store.Object {
	o := &store.Object{Key: key, Extra: store.NewExtra(), Born: time.Now().UnixNano(), Body: r.store.Memory().Copy([]byte(content))}
	o.Lifetime = time.Hour
	o.SetHead(&message.Response{Status: 200, Length: int64(len(content))})
	return o
}

// get returns the content that the fleet has for a miss. If it has none, get fetches the given
// content, shares it and returns it with the prefix "fetched ".
func (r *replica) get(miss fleet.Miss, content string) string {
	r.t.Helper()
	o, lease := r.Claim(r.t.Context(), miss)
	if o != nil {
		defer o.Release()
		if o.Key != miss.Key {
			r.t.Errorf("the fleet's response for %q has the key %q", miss.Key, o.Key)
		}
		return text(o)
	}
	o = r.response(miss.Key, content)
	defer o.Release()
	if reason := r.store.Put(o, miss.Since, nil); reason != vocab.None {
		r.t.Fatalf("the response is not stored: %v", reason)
	}
	if lease != nil {
		lease.Finish(o, time.Hour, false)
	}
	return "fetched " + content
}

func text(o *store.Object) (content string) {
	for chunk := range o.Body.Chunks {
		content += string(chunk)
	}
	return content
}

func (r *replica) expect(miss fleet.Miss, content, want string) {
	r.t.Helper()
	if got := r.get(miss, content); got != want {
		r.t.Errorf("%q gives %q, want %q", miss.Key, got, want)
	}
}

func page(i int) string { return fmt.Sprint("http://shop.test/", i) }
