package config

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/internal/accept"
)

// Address is a host:port to listen on; the host may be left out. For the plain traffic
// port it may also be unix: and a path.
type Address string

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Address) UnmarshalText(text []byte) error {
	if path, isSocket := Address(text).socket(); isSocket {
		if path == "" || len(path) > maxSocketPath {
			return fmt.Errorf("the path of a socket must have 1 to %d bytes", maxSocketPath)
		}
		*a = Address(text)
		return nil
	}
	host, port, err := net.SplitHostPort(string(text))
	if err != nil || strings.Contains(host, "/") {
		return errors.New("not host:port or :port")
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return errors.New("the port is not a number up to 65535")
	}
	*a = Address(text)
	return nil
}

// maxSocketPath is what macOS allows, and a little less than Linux does.
const maxSocketPath = 103

// socket returns the path of a Unix socket. With only a number, unix is the name of a host.
func (a Address) socket() (path string, ok bool) {
	path, ok = strings.CutPrefix(string(a), "unix:")
	_, err := strconv.ParseUint(path, 10, 16)
	return strings.TrimPrefix(path, "//"), ok && err != nil
}

func (a Address) refuseSocket(name string, m *mistakes) {
	if _, isSocket := a.socket(); isSocket {
		m.add(name, "must be host:port or :port; only "+prefix+"LISTEN takes unix:")
	}
}

// Listen opens the address; an error names the setting that it came from. The
// listener's Accept fails only once it is closed, and waits out other errors,
// such as running out of descriptors.
func (a Address) Listen(setting string, log zerolog.Logger) (net.Listener, error) {
	open, where := accept.Listen, string(a)
	if path, isSocket := a.socket(); isSocket {
		open, where = accept.ListenUnix, path
	}
	l, err := open(where)
	if err != nil {
		if opErr, ok := errors.AsType[*net.OpError](err); ok {
			err = opErr.Err
		}
		return nil, fmt.Errorf("cannot listen on %s (%s%s): %w", a, prefix, setting, err)
	}
	return accept.Retrying(l, log), nil
}
