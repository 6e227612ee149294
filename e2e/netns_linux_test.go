package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// testNetwork is hosts in network namespaces, with a router in another. None of them has a
// link to the machine's own network.
type testNetwork struct {
	t      *testing.T
	ip     string // the program
	router string
	hosts  int
}

type testHost struct{ namespace, address string }

func newTestNetwork(t *testing.T) *testNetwork {
	t.Helper()
	n := &testNetwork{t: t, ip: need(t, "ip", "apt-get install iproute2"), router: fmt.Sprint("larder-", os.Getpid())}
	if out, err := exec.Command(n.ip, "netns", "add", n.router).CombinedOutput(); err != nil {
		t.Skipf("this needs the right to make network namespaces, as root has: %s", out)
	}
	t.Cleanup(func() { n.run("netns del " + n.router) })
	shell(t, n.ip+" netns exec "+n.router+" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'")
	return n
}

func (n *testNetwork) run(commands ...string) {
	n.t.Helper()
	for _, command := range commands {
		if out, err := exec.Command(n.ip, strings.Fields(command)...).CombinedOutput(); err != nil {
			n.t.Fatalf("ip %s: %v\n%s", command, err, out)
		}
	}
}

func (n *testNetwork) addHost() testHost {
	n.t.Helper()
	n.hosts++
	subnet, link := fmt.Sprint("198.18.", n.hosts, "."), fmt.Sprint("host", n.hosts)
	h := testHost{n.router + "-" + link, subnet + "2"}
	n.run("netns add " + h.namespace)
	n.t.Cleanup(func() { n.run("netns del " + h.namespace) })
	router, host := "-n "+n.router+" ", "-n "+h.namespace+" "
	n.run(router+"link add "+link+" type veth peer name eth0 netns "+h.namespace,
		router+"addr add "+subnet+"1/24 dev "+link, router+"link set "+link+" up",
		host+"addr add "+h.address+"/24 dev eth0", host+"link set eth0 up", host+"link set lo up", host+"route add default via "+subnet+"1")
	return h
}

// drop has the router lose all packets from one host to another, until mend is called.
func (n *testNetwork) drop(from, to testHost) (mend func()) {
	rule := " from " + from.address + " to " + to.address + " blackhole"
	n.run("-n " + n.router + " rule add" + rule)
	return func() { n.run("-n " + n.router + " rule del" + rule) }
}

// start runs Larder on a host that has a hosts file of its own. Its ports for clients are
// relayed to the machine's loopback.
func (n *testNetwork) start(h testHost, hostsFile string, settings ...string) *larder {
	n.t.Helper()
	cmd := exec.Command(n.ip, "netns", "exec", h.namespace, "sh", "-c", `mount --bind "$1" /etc/hosts && exec "$2"`, "sh", hostsFile, binary)
	l := startCommand(n.t, cmd, environ(append(settings, "=PATH="+os.Getenv("PATH"))...))
	for _, url := range []*string{&l.url, &l.adminURL} {
		*url = "http://" + newRelayAt(n.t, "127.0.0.1:0", strings.TrimPrefix(*url, "http://"), h.dial).addr
	}
	return l
}

// dial connects from within the host's namespace.
func (h testHost) dial(network, address string) (c net.Conn, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // for good, so that the thread ends with the goroutine
		var namespace *os.File
		namespace, err = os.Open("/run/netns/" + h.namespace)
		if err != nil {
			return
		}
		defer namespace.Close()
		err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET)
		if err == nil {
			c, err = net.Dial(network, address)
		}
	}()
	<-done
	return c, err
}
