package proxy

import (
	"cmp"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers"
	"github.com/larder-cache/larder/proxy/internal/fleet/redis"
)

// listenForPeers opens the peers' port, if the settings call for one.
func (p *Proxy) listenForPeers() (err error) {
	if len(p.cfg.Peers) == 0 {
		return nil
	}
	opts := peerOptions(p.cfg)
	opts.Listener, err = p.cfg.PeerListen.Listen("PEER_LISTEN", p.log)
	if err != nil {
		return err
	}
	p.mesh, err = peers.Listen(opts, asSlog(p.log))
	return err
}

// chooseFleet returns the kind of fleet that the settings call for, or nil. It comes after listenForPeers.
func (p *Proxy) chooseFleet() fleet.Join {
	switch {
	case p.mesh != nil:
		opts := peerOptions(p.cfg)
		opts.Network = p.mesh
		return peers.New(opts)
	case len(p.cfg.Redis.Addresses) > 0:
		return func(self fleet.Replica) (fleet.Fleet, error) {
			self.Log = asSlog(p.noisy) // a failing server causes the same lines again and again
			redis.SetProcessLog(self.Log)
			return redis.New(redisOptions(p.cfg))(self)
		}
	}
	return nil
}

func fleetOptions(cfg *config.Config, timeout config.Duration) fleet.Options {
	return fleet.Options{
		Namespace: cfg.Namespace, Name: cfg.ReplicaName, Timeout: timeout.Duration, Lease: cfg.FleetLease.Duration,
		MaxDisconnect: cmp.Or(cfg.FleetMaxDisconnect.Duration, -1), // in the settings, zero means no limit
	}
}

func peerOptions(cfg *config.Config) peers.Options {
	return peers.Options{
		Options: fleetOptions(cfg, cfg.PeerTimeout), Peers: cfg.Peers, Secret: string(cfg.PeerSecret),
		Listen: string(cfg.PeerListen), Advertise: string(cfg.PeerAdvertise),
	}
}

func redisOptions(cfg *config.Config) redis.Options {
	url := &cfg.Redis
	opts := redis.Options{
		Options: fleetOptions(cfg, cfg.RedisTimeout), Label: url.String(),
		Addresses: url.Addresses, Cluster: url.Cluster, MasterName: url.MasterName, DB: url.DB,
		Username: url.Username, Password: string(url.Password),
		SentinelUsername: url.SentinelUsername, SentinelPassword: string(url.SentinelPassword),
	}
	if url.TLS {
		opts.TLS, opts.RootCAs, opts.TLSServerNames = true, cfg.RedisCA.Pool, url.TLSServerNames
	}
	return opts
}
