package socket

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pair returns both ends of a connection. A call that hangs fails at their deadline.
func pair(t *testing.T, network string) (c, peer *Conn) {
	t.Helper()
	address := "127.0.0.1:0"
	if network == "unix" {
		dir, err := os.MkdirTemp("", "socket") // A test's own directory may be too long for an address.
		must(t, err)
		defer os.RemoveAll(dir)
		address = filepath.Join(dir, "s")
	}
	l, err := net.Listen(network, address)
	must(t, err)
	defer l.Close()
	dialled, err := net.Dial(network, l.Addr().String())
	must(t, err)
	accepted, err := l.Accept()
	must(t, err)
	for _, end := range []net.Conn{dialled, accepted} {
		must(t, end.SetDeadline(time.Now().Add(10*time.Second)))
		t.Cleanup(func() { _ = end.Close() })
	}
	return Wrap(dialled), Wrap(accepted)
}

func eachNetwork(t *testing.T, name string, test func(t *testing.T, c, peer *Conn)) {
	t.Helper()
	for _, network := range []string{"tcp", "unix"} {
		t.Run(name+" over "+network, func(t *testing.T) {
			c, peer := pair(t, network)
			test(t, c, peer)
		})
	}
}

// shrink makes the send buffer so small that a large write is taken in many pieces.
func shrink(t *testing.T, c *Conn) {
	t.Helper()
	must(t, c.Conn.(interface{ SetWriteBuffer(int) error }).SetWriteBuffer(64<<10))
}

// awaitReadable returns once bytes or the end of the stream have arrived.
func awaitReadable(t *testing.T, c *Conn) {
	t.Helper()
	must(t, c.raw.Read(func(fd uintptr) bool {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
		return !errors.Is(err, syscall.EAGAIN)
	}))
}

func put(t *testing.T, c *Conn, text string) {
	t.Helper()
	_, err := io.WriteString(c, text)
	must(t, err)
}

func expectRest(t *testing.T, c *Conn, want string) {
	t.Helper()
	if got, err := io.ReadAll(c); string(got) != want || err != nil {
		t.Errorf("read %d bytes %.20q, %v; want %d bytes %.20q", len(got), got, err, len(want), want)
	}
}

func noise(seed, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(p)
	return p
}

func TestWriteSendsMoreThanTheSocketHolds(t *testing.T) {
	eachNetwork(t, "1 MiB", func(t *testing.T, c, peer *Conn) {
		shrink(t, c)
		content, done := noise(0, 1<<20), make(chan struct{})
		go func() {
			defer close(done)
			defer c.Close()
			if n, err := c.Write(content); n != 1<<20 || err != nil {
				t.Errorf("Write = %d, %v", n, err)
			}
		}()
		expectRest(t, peer, string(content))
		<-done
	})
}

func TestWriteCountsWhatWasSentBeforeItsDeadline(t *testing.T) {
	eachNetwork(t, "a stalled peer", func(t *testing.T, c, peer *Conn) {
		shrink(t, c)
		content, interrupted := noise(0, 8<<20), make(chan struct{})
		go func() {
			defer close(interrupted)
			_, _ = peer.Read(make([]byte, 1))
			_ = c.SetWriteDeadline(time.Unix(1, 0))
		}()
		n, err := c.Write(content)
		if n == 0 || n == len(content) || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("Write = %d, %v; want a part and a timeout", n, err)
		}
		<-interrupted
		must(t, c.Close())
		expectRest(t, peer, string(content[1:n]))
	})
}

func TestWritePartsSendsAllInOrder(t *testing.T) {
	for name, sizes := range map[string][]int{
		"no parts":          {},
		"only empty parts":  {0, 0},
		"one part":          {7},
		"empty parts among": {0, 200_001, 0, 300_007, 0},
		"MaxParts":          {MaxParts - 1: 100_003, 0: 1, 1: 250_001, 2: 3, 3: 150_001},
	} {
		eachNetwork(t, name, func(t *testing.T, c, peer *Conn) {
			shrink(t, c)
			var parts [][]byte
			for i, size := range sizes {
				parts = append(parts, noise(i, size))
			}
			want, failure := bytes.Join(parts, nil), make(chan error)
			go func() { failure <- errors.Join(c.WriteParts(parts), c.Close()) }()
			expectRest(t, peer, string(want))
			must(t, <-failure)
			if !bytes.Equal(bytes.Join(parts, nil), want) {
				t.Error("the caller's parts have changed")
			}
		})
	}
}

func TestWritingToAClosedPeerFails(t *testing.T) {
	c, peer := pair(t, "unix")
	must(t, peer.Close())
	if n, err := c.Write([]byte("a")); n != 0 || !errors.Is(err, syscall.EPIPE) {
		t.Errorf("Write = %d, %v; want 0 and EPIPE", n, err)
	}
	if err := c.WriteParts([][]byte{{'a'}, {'b'}}); !errors.Is(err, syscall.EPIPE) {
		t.Errorf("WriteParts = %v; want EPIPE", err)
	}
}

func TestAskSendsItsRequestOnce(t *testing.T) {
	eachNetwork(t, "quiet", func(t *testing.T, c, peer *Conn) {
		echoed := make(chan struct{})
		go func() {
			defer close(echoed)
			_, _ = io.CopyN(peer, peer, 4)
			_ = CloseWrite(peer)
		}()
		c.WriteOnRead([]byte("ping"))
		expectRest(t, c, "ping")
		<-echoed
		must(t, c.Close())
		expectRest(t, peer, "")
	})
}

func TestAskSendsNothingUnlessQuiet(t *testing.T) {
	for name, disturb := range map[string]func(*testing.T, *Conn){
		"unsolicited bytes": func(t *testing.T, peer *Conn) { put(t, peer, "!") },
		"ended by the peer": func(t *testing.T, peer *Conn) { must(t, CloseWrite(peer)) },
	} {
		eachNetwork(t, name, func(t *testing.T, c, peer *Conn) {
			disturb(t, peer)
			awaitReadable(t, c)
			c.WriteOnRead([]byte("ping"))
			if n, err := c.Read(make([]byte, 8)); n != 0 || !errors.Is(err, ErrNotQuiet) {
				t.Errorf("Read = %d, %v; want 0 and ErrNotQuiet", n, err)
			}
			must(t, CloseWrite(c))
			expectRest(t, peer, "")
		})
	}
}

func TestQuiet(t *testing.T) {
	eachNetwork(t, "a connection's life", func(t *testing.T, c, peer *Conn) {
		expect := func(want bool, when string) {
			t.Helper()
			if got := c.Quiet(); got != want {
				t.Errorf("Quiet = %t %s", got, when)
			}
		}
		expect(true, "at first")
		put(t, peer, "!")
		awaitReadable(t, c)
		expect(false, "with a byte to be read")
		_, err := c.Read(make([]byte, 1)) // Quiet has left the byte where it was.
		must(t, err)
		expect(true, "once it is read")
		must(t, peer.Close())
		awaitReadable(t, c)
		expect(false, "after the peer's close")
		must(t, c.Close())
		expect(false, "after its own close")
	})
}

func TestResetIsAnErrorToThePeer(t *testing.T) {
	c, peer := pair(t, "tcp")
	c.Reset()
	if _, err := peer.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("the peer read %v; want ECONNRESET", err)
	}
}

func TestResetClosesAUnixConnection(t *testing.T) {
	c, peer := pair(t, "unix")
	c.Reset()
	expectRest(t, peer, "")
}

func TestCloseWriteLeavesTheOtherDirectionOpen(t *testing.T) {
	eachNetwork(t, "both ends", func(t *testing.T, c, peer *Conn) {
		put(t, c, "question")
		must(t, CloseWrite(c))
		expectRest(t, peer, "question")
		put(t, peer, "answer")
		must(t, CloseWrite(peer.Conn))
		expectRest(t, c, "answer")
	})
}

func TestCloseWriteClosesWhatHasNoHalves(t *testing.T) {
	c, _ := net.Pipe()
	must(t, CloseWrite(c))
	if _, err := c.Read(make([]byte, 1)); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("Read = %v; want ErrClosedPipe", err)
	}
}
