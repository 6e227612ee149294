// Package accept opens listeners, and keeps them alive through errors that pass, such
// as running out of descriptors.
package accept

import (
	"errors"
	"net"
	"time"

	"github.com/rs/zerolog"
)

const retryPause = 20 * time.Millisecond

// Retrying returns a listener whose Accept fails only once it is closed. It
// waits out other errors, and logs one of them every ten seconds.
func Retrying(l net.Listener, log zerolog.Logger) net.Listener {
	return retrying{l, log.Sample(&zerolog.BurstSampler{Burst: 1, Period: 10 * time.Second})}
}

type retrying struct {
	net.Listener
	log zerolog.Logger
}

func (l retrying) Accept() (net.Conn, error) {
	for {
		c, err := l.Listener.Accept()
		if err == nil || errors.Is(err, net.ErrClosed) {
			return c, err
		}
		l.log.Warn().Err(err).Msg("cannot accept a connection; retrying")
		time.Sleep(retryPause)
	}
}
