package listen

import (
	"bufio"
	"bytes"
	"net"
	"net/http"
	"net/netip"

	"github.com/pires/go-proxyproto"
)

// nginx names an IPv4 client under TCP6 when its own address is of IPv6.
func init() { proxyproto.V1AcceptIPv4InTCP6 = true }

// IPOf returns the IP address of a client. A client on a Unix socket counts as 127.0.0.1.
func IPOf(addr net.Addr) netip.Addr {
	if ip, ok := addr.(interface{ AddrPort() netip.AddrPort }); ok {
		return ip.AddrPort().Addr().Unmap().WithZone("")
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}

// readProxyHeader takes the client's address from the PROXY header with which a load balancer
// must begin. After a header without an address, as in a health check, the peer stays the balancer.
func (c *conn) readProxyHeader() (ok bool) {
	c.limitRead(c.server.opts.HeaderTimeout)
	// The buffer for requests is larger than this one, so one read takes all that is left over here.
	in := bufio.NewReaderSize(c.raw, 256)
	if _, err := in.Peek(1); err != nil { // the balancer only checked that the port is open
		return false
	}
	header, err := proxyproto.Read(in)
	if !c.limitRead(0) {
		return false
	}
	if err != nil {
		c.server.noisy.Warn().Stringer("peer", c.peer).Err(err).Msg("a peer in LARDER_PROXY_PROTOCOL has sent no valid PROXY header")
		if c.scheme == "http" {
			c.refuse(&refusal{http.StatusBadRequest, "this address must begin its connections with a PROXY header"})
		}
		return false
	}
	if source, _, isTCP := header.TCPAddrs(); isTCP && header.Command.IsProxy() {
		c.peer = IPOf(source)
	}
	if rest, _ := in.Peek(in.Buffered()); len(rest) > 0 {
		c.cork.Unread = bytes.Clone(rest)
	}
	return true
}
