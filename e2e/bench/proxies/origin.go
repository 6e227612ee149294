//go:build linux

package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
)

// origin is the nginx behind every proxy. See conf/origin.conf for its paths.
type origin struct {
	*process
	bodies map[string][]byte
	polls  int64 // of its status page, which it counts as requests
}

func (b *bench) startOrigin(ctx context.Context) (*origin, error) {
	addrs, err := freeAddresses(1)
	if err != nil {
		return nil, err
	}
	o := &origin{bodies: map[string][]byte{}}
	for name, size := range map[string]int{"1k": kib, "16k": 16 * kib, "256k": 256 * kib, "1m": mib, "20m": 20 * mib} {
		o.bodies[name] = make([]byte, size)
		rand.Read(o.bodies[name])
		if err := os.WriteFile(filepath.Join(b.dir, name), o.bodies[name], 0o600); err != nil {
			return nil, err
		}
	}
	args, err := configureNginx(site{Dir: b.dir, Listen: addrs[0]}, "origin.conf")
	if err != nil {
		return nil, err
	}
	o.process, err = b.launch(ctx, launch{name: "the origin", dir: b.dir, cpus: b.loadCore, path: b.tools[nginx.command], args: args, ports: addrs})
	if err != nil {
		return nil, err
	}
	return o, nil
}

var statusRequests = regexp.MustCompile(`requests\s+\d+ \d+ (\d+)`)

// requests is how many the origin has had from proxies.
func (o *origin) requests(ctx context.Context) (int64, error) {
	page, err := fetch(ctx, o.addr, "/status")
	if err != nil {
		return 0, err
	}
	o.polls++
	n, err := findNumber(statusRequests, page)
	return n - o.polls, err
}

// findNumber returns the number that is a pattern's first group.
func findNumber(pattern *regexp.Regexp, text []byte) (int64, error) {
	match := pattern.FindSubmatch(text)
	if match == nil {
		return 0, fmt.Errorf("nothing like %q in %.200q", pattern, text)
	}
	n, err := strconv.ParseFloat(string(match[1]), 64) // metrics may have an exponent
	return int64(n), err
}
