//go:build !linux

package accept

import "net"

// Listen opens a TCP port.
func Listen(address string) (net.Listener, error) { return net.Listen("tcp", address) }
