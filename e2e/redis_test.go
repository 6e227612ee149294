package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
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

// restart kills the server and runs it again, with whatever it last saved.
func (r *redisServer) restart() {
	r.t.Helper()
	r.kill()
	r.run(r.t)
}

// do runs a command, written with spaces between its words, that must succeed.
func (r *redisServer) do(command string) string {
	r.t.Helper()
	reply, err := r.try(command)
	must(r.t, err)
	return reply
}

func (r *redisServer) try(command string) (string, error) {
	var words []any
	for word := range strings.FieldsSeq(command) {
		words = append(words, word)
	}
	reply, err := r.client.Do(r.t.Context(), words...).Result()
	return fmt.Sprint(reply), err
}

// await repeats a command until its reply contains some text.
func (r *redisServer) await(command, text string) {
	r.t.Helper()
	eventually(r.t, command+" to say "+text, func() bool {
		reply, _ := r.try(command)
		return strings.Contains(reply, text)
	})
}

func (r *redisServer) keys(pattern string) []string {
	r.t.Helper()
	keys, err := r.client.Keys(r.t.Context(), pattern).Result()
	must(r.t, err)
	return keys
}

// awaitKeys waits for writes that replicas make in the background.
func (r *redisServer) awaitKeys(pattern string, n int) []string {
	r.t.Helper()
	eventually(r.t, fmt.Sprint(n, " keys like ", pattern), func() bool { return len(r.keys(pattern)) == n })
	return r.keys(pattern)
}

// startCluster runs three masters that share the slots.
func startCluster(t *testing.T, args ...string) (nodes []*redisServer) {
	t.Helper()
	for _, slots := range []string{"0 5460", "5461 10922", "10923 16383"} {
		node := startClusterNode(t, nodes, args...)
		node.do("CLUSTER ADDSLOTSRANGE " + slots)
		nodes = append(nodes, node)
	}
	for _, node := range nodes {
		node.await("CLUSTER INFO", "cluster_state:ok")
	}
	return nodes
}

func startClusterNode(t *testing.T, others []*redisServer, args ...string) *redisServer {
	t.Helper()
	bus := portOf(freeAddr(t))
	node := startRedis(t, append([]string{"--cluster-enabled", "yes", "--cluster-port", bus}, args...)...)
	for _, other := range others {
		other.do("CLUSTER MEET 127.0.0.1 " + portOf(node.addr) + " " + bus)
	}
	return node
}

// startStandby runs a server that has copied a master and follows it.
func startStandby(t *testing.T, master *redisServer) *redisServer {
	t.Helper()
	master.do("CONFIG SET repl-diskless-sync-delay 0")
	standby := startRedis(t, "--replicaof", "127.0.0.1", portOf(master.addr))
	standby.await("INFO replication", "master_link_status:up")
	return standby
}

// startSentinel watches a master under the name "main". It fails over only when
// told to, since a busy machine would look like a failure.
func startSentinel(t *testing.T, master *redisServer) *redisServer {
	t.Helper()
	program := need(t, "redis-sentinel", "apt-get install redis-sentinel")
	sentinel := newRedis(t, program, "sentinel monitor main 127.0.0.1 "+portOf(master.addr)+" 1\n")
	sentinel.run(t)
	sentinel.await("SENTINEL REPLICAS main", "master-link-status ok")
	return sentinel
}
