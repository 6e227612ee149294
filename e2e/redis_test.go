package e2e

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/redis/go-redis/v9"
)

// redisServer is a running redis-server or redis-sentinel.
type redisServer struct {
	*process
	addr, dir string
	argv      []string
	client    *redis.Client
}

// startRedis runs a server that keeps nothing on disk unless told to SAVE.
func startRedis(t *testing.T, args ...string) *redisServer {
	t.Helper()
	r := newRedis(t, need(t, "redis-server", "apt-get install redis-server"), "", args...)
	r.run(t)
	return r
}

// newRedis prepares a server without running it.
func newRedis(t *testing.T, program, conf string, args ...string) *redisServer {
	t.Helper()
	r := &redisServer{addr: freeAddr(t), dir: t.TempDir()}
	path := filepath.Join(r.dir, "redis.conf")
	must(t, os.WriteFile(path, []byte(conf), 0o600))
	r.argv = append([]string{program, path, "--bind", "127.0.0.1", "--port", portOf(r.addr), "--dir", r.dir, "--save", ""}, args...)
	r.client = redis.NewClient(&redis.Options{Addr: r.addr, Protocol: 2, ReadTimeout: patience})
	t.Cleanup(func() { _ = r.client.Close() })
	return r
}

func (r *redisServer) run(t *testing.T) {
	t.Helper()
	r.process = spawn(t, exec.Command(r.argv[0], r.argv[1:]...))
	awaitListening(t, r.addr)
}

func portOf(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}
