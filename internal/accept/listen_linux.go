package accept

import (
	"context"
	"errors"
	"net"
	"syscall"
)

// Listen opens a TCP port whose connections have package net's usual keep-alive probes.
// They inherit those from the listener, which saves four system calls for each.
func Listen(address string) (net.Listener, error) {
	const seconds, probes = 15, 9
	config := net.ListenConfig{KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) error {
		var err error
		controlErr := raw.Control(func(fd uintptr) {
			err = errors.Join(
				syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_KEEPALIVE, 1),
				syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_KEEPIDLE, seconds),
				syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_KEEPINTVL, seconds),
				syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_KEEPCNT, probes),
			)
		})
		return errors.Join(controlErr, err)
	}}
	config.SetMultipathTCP(false) // Package net turns it on by default, which slows each accept.
	return config.Listen(context.Background(), "tcp", address)
}
