package peers

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/mesh"
)

// Options say where the peers are. Only Namespace, Peers and Secret are required.
type Options struct {
	fleet.Options

	// Peers lists every replica, by addresses or by DNS names. An item without a port stands
	// for the port on which this replica listens.
	Peers []string
	// Secret is what the peers prove to each other, and encrypt with. It must be random, and
	// have at least 32 characters.
	Secret string
	// Listen is where peers connect, by TCP and UDP. The default is ":7946".
	Listen string
	// Listener is that TCP port, if the caller has opened it. The fleet closes it.
	Listener net.Listener
	// Advertise is the IP address and port at which the peers reach this replica, if it is behind NAT.
	Advertise string

	// Network is the result of Listen, or a simulation. If it is set, the five fields above
	// are not used. The fleet closes it.
	Network Network
	// Limits bound the purges that are remembered. The default is ledger.Usual.
	Limits ledger.Limits
}

// Network is a *mesh.Mesh, or a simulation of one.
type Network interface {
	Start(name string, handle mesh.Handler) error
	View() *mesh.View
	Call(ctx context.Context, to mesh.Member, request []byte) (reply []byte, err error)
	Close()
}

// New returns the function by which a cache joins its peers. That function fails if the options
// are invalid, or the port cannot be opened.
func New(opts Options) fleet.Join {
	return func(self fleet.Replica) (fleet.Fleet, error) {
		self = self.WithDefaults()
		network := opts.Network
		if network == nil {
			opened, err := Listen(opts, self.Log)
			if err != nil {
				return nil, err
			}
			network = opened
		}
		f, err := join(opts, network, self)
		if err != nil {
			network.Close()
			return nil, err
		}
		return f, nil
	}
}

// minSecret is the least number of characters in a secret.
const minSecret = 32

// Listen opens the peers' port ahead of joining, for a caller that must know early whether it can.
func Listen(opts Options, log *slog.Logger) (*mesh.Mesh, error) {
	common, err := opts.Complete()
	if err == nil && len(opts.Secret) < minSecret {
		err = fmt.Errorf("the peers' secret has %d characters, and needs at least %d", len(opts.Secret), minSecret)
	}
	if err != nil {
		if opts.Listener != nil {
			_ = opts.Listener.Close()
		}
		return nil, err
	}
	listener := opts.Listener
	if listener == nil {
		listener, err = new(net.ListenConfig).Listen(context.Background(), "tcp", cmp.Or(opts.Listen, ":7946"))
		if err != nil {
			return nil, fmt.Errorf("cannot listen for peers: %w", err)
		}
	}
	return mesh.Open(listener, mesh.Options{
		Peers: opts.Peers, Secret: opts.Secret, Namespace: common.Namespace,
		Advertise: opts.Advertise, Timeout: common.Timeout, Log: log,
	})
}
