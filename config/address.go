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

// Address is a host:port to listen on; the host may be left out.
type Address string

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Address) UnmarshalText(text []byte) error {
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

// Listen opens the address; an error names the setting that it came from. The
// listener's Accept fails only once it is closed, and waits out other errors,
// such as running out of descriptors.
func (a Address) Listen(setting string, log zerolog.Logger) (net.Listener, error) {
	l, err := accept.Listen(string(a))
	if err != nil {
		if opErr, ok := errors.AsType[*net.OpError](err); ok {
			err = opErr.Err
		}
		return nil, fmt.Errorf("cannot listen on %s (%s%s): %w", a, prefix, setting, err)
	}
	return accept.Retrying(l, log), nil
}
