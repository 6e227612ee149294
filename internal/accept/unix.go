package accept

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"
)

// ListenUnix opens a Unix socket that anyone may use who can reach its directory. It replaces
// a socket that a killed process has left behind, but no other file.
func ListenUnix(path string) (net.Listener, error) {
	ctx := context.Background()
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, errors.New("a file that is not a socket is in the way")
	}
	if c, err := new(net.Dialer).DialContext(ctx, "unix", path); err == nil {
		_ = c.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
	l, err := new(net.ListenConfig).Listen(ctx, "unix", path)
	if err != nil || strings.HasPrefix(path, "@") { // An abstract socket has no file.
		return l, err
	}
	if err := os.Chmod(path, 0o666); err != nil { //nolint:gosec // the proxy in front runs as another user
		_ = l.Close()
		return nil, err
	}
	return l, nil
}
