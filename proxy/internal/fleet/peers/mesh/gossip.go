package mesh

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

// gossipProtocol is the name in ALPN of a connection that is memberlist's.
const gossipProtocol = "larder-gossip"

// transport implements memberlist.Transport on the mesh's port.
type transport struct {
	mesh       *Mesh
	advertised netip.AddrPort
	packets    chan *memberlist.Packet
	streams    chan net.Conn
}

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return t.advertised.Addr().AsSlice(), int(t.advertised.Port()), nil
}

func (t *transport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn           { return t.streams }
func (t *transport) Shutdown() error                     { return t.mesh.packets.Close() }

func (t *transport) WriteTo(packet []byte, address string) (time.Time, error) {
	to, err := netip.ParseAddrPort(address)
	if err == nil {
		_, err = t.mesh.packets.WriteTo(packet, net.UDPAddrFromAddrPort(to))
	}
	return time.Now(), err
}

func (t *transport) receive() {
	buffer := make([]byte, 4<<10) // memberlist sends 1,400 bytes at most.
	for {
		n, from, err := t.mesh.packets.ReadFrom(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || n == 0 {
			continue
		}
		select {
		case t.packets <- &memberlist.Packet{Buf: slices.Clone(buffer[:n]), From: from, Timestamp: time.Now()}:
		case <-t.mesh.tasks.Life.Done():
			return
		}
	}
}

func (t *transport) DialTimeout(address string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(t.mesh.tasks.Life, timeout)
	defer cancel()
	c, err := (&tls.Dialer{Config: t.mesh.keys.config(gossipProtocol)}).DialContext(ctx, "tcp", address)
	var id string
	if err == nil {
		id = memberID(new(c.(*tls.Conn).ConnectionState()))
	}
	t.mesh.noteDial(address, id, err)
	return c, err
}

// accept hands a connection to memberlist, and waits until that is done with it.
func (t *transport) accept(_ *http.Server, c *tls.Conn, _ http.Handler) {
	closed := make(chan struct{})
	select {
	case t.streams <- stream{c, sync.OnceFunc(func() { close(closed) })}:
	case <-t.mesh.tasks.Life.Done():
	}
	select {
	case <-closed:
	case <-time.After(2 * t.mesh.opts.Timeout): // This is memberlist's deadline. It does not close every connection that fails.
	case <-t.mesh.tasks.Life.Done():
	}
}

type stream struct {
	net.Conn
	closed func()
}

func (s stream) Close() error {
	defer s.closed()
	return s.Conn.Close()
}

// metadata is what a member gossips about itself.
type metadata struct {
	Name    string `json:"name"`
	Started int64  `json:"started"`
	// Upgraded means that it knows the present keys of responses. Earlier releases leave it out.
	Upgraded bool `json:"upgraded"`
}

// delegate implements memberlist.Delegate for its encoded metadata. Gossip carries nothing else.
type delegate []byte

func (d delegate) NodeMeta(int) []byte           { return d }
func (delegate) NotifyMsg([]byte)                {}
func (delegate) GetBroadcasts(int, int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}

// events implements memberlist.EventDelegate.
type events struct{ mesh *Mesh }

func (e events) NotifyJoin(node *memberlist.Node) {
	if m := e.mesh; node.Name != m.self.ID {
		meta := metadata{Name: node.Name}
		_ = json.Unmarshal(node.Meta, &meta)
		m.update(func() {
			m.members[node.Name] = Member{node.Name, meta.Name, node.Address(), meta.Started, !meta.Upgraded}
		})
	}
}

func (e events) NotifyUpdate(node *memberlist.Node) { e.NotifyJoin(node) }

func (e events) NotifyLeave(node *memberlist.Node) {
	e.mesh.update(func() {
		delete(e.mesh.members, node.Name)
		e.mesh.unlink(node.Name)
	})
}
