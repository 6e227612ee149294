package proxy

import (
	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/mesh"
	"github.com/larder-cache/larder/proxy/internal/fleet/redis"
)

func (p *Proxy) replica() fleet.Replica {
	return fleet.Replica{Store: p.store, Purge: p.purgeLocally}
}

// listenForPeers opens the peers' port, if the settings call for one.
func (p *Proxy) listenForPeers() (err error) {
	if len(p.cfg.Peers) > 0 {
		p.mesh, err = mesh.Listen(p.cfg, p.log)
	}
	return err
}

// joinFleet joins the other replicas, if the settings call for any.
func (p *Proxy) joinFleet() error {
	switch {
	case p.mesh != nil:
		return p.joinPeers(p.mesh, ledger.Usual)
	case len(p.cfg.Redis.Addresses) > 0:
		p.fleet = redis.Join(p.cfg, p.noisy, p.replica())
	}
	return nil
}

func (p *Proxy) joinPeers(network peers.Network, limits ledger.Limits) error {
	joined, err := peers.Join(peers.Options{
		Config: p.cfg, Log: p.log, Self: p.replica(), Now: p.now, Network: network, Limits: limits, Order: p.order,
	})
	if err == nil {
		p.fleet = joined
	}
	return err
}
