package accept

import (
	"errors"
	"net"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/rs/zerolog"
)

// scripted is a listener whose Accept returns the errors in turn.
type scripted struct {
	net.Listener
	errs []error
}

func (l *scripted) Accept() (net.Conn, error) {
	err := l.errs[0]
	l.errs = l.errs[1:]
	return nil, err
}

func TestAcceptFailsOnlyOnceClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		l := Retrying(&scripted{errs: []error{syscall.EMFILE, syscall.ENFILE, nil, net.ErrClosed}}, zerolog.New(&log))
		if _, err := l.Accept(); err != nil {
			t.Errorf("the first Accept gave %v", err)
		}
		if _, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("the second Accept gave %v", err)
		}
		if strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), syscall.EMFILE.Error()) {
			t.Errorf("want one line about the first error, got %q", log.String())
		}
	})
}
