//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	budgetMiB = 256 // Larder's default outside a container
)

// bench is what all modes share: the tools, the cores and the origin.
type bench struct {
	options
	dir                 string
	chosen              []*product
	tools               map[string]string // command -> path
	proxyCore, loadCore string
	origin              *origin
}

func (b *bench) open(ctx context.Context) error {
	for _, p := range products {
		if wanted(b.proxies, p.id()) {
			b.chosen = append(b.chosen, p)
		}
	}
	if err := errors.Join(b.findTools(), b.findCores(), raiseFileLimit()); err != nil {
		return err
	}
	if b.profile != "" {
		if err := os.MkdirAll(b.profile, 0o755); err != nil {
			return err
		}
	}
	var err error
	b.dir, err = os.MkdirTemp("", "larder-bench-")
	if err != nil {
		return err
	}
	_, err = (site{Dir: b.dir}).write("load.lua")
	if err != nil {
		return err
	}
	if err := b.writeCertificate(); err != nil {
		return err
	}
	b.origin, err = b.startOrigin(ctx)
	return err
}

func (b *bench) close() {
	if b.origin != nil {
		b.origin.stop()
	}
	remove(b.dir)
}

func remove(dir string) {
	if err := os.RemoveAll(dir); err != nil {
		progress("cleaning up: %v", err)
	}
}

func (b *bench) findTools() error {
	path, err := exec.LookPath(b.larder)
	if err != nil {
		return fmt.Errorf("-larder: %w", err)
	}
	b.tools = map[string]string{larder.command: path}
	var missing []string
	find := func(command, debian string) {
		for _, name := range []string{command, "/usr/sbin/" + command} { // a user's PATH lacks sbin
			if path, err := exec.LookPath(name); err == nil {
				b.tools[command] = path
				return
			}
		}
		missing = append(missing, debian)
	}
	find("taskset", "util-linux")
	find("wrk", "wrk")
	find("h2load", "nghttp2-client")
	find(nginx.command, nginx.debian) // the origin
	for _, p := range b.chosen {
		if p != larder && p != nginx {
			find(p.command, p.debian)
		}
	}
	if missing != nil {
		return fmt.Errorf("missing Debian packages: apt-get install %s", strings.Join(missing, " "))
	}
	return nil
}

// findCores takes the first two allowed CPUs.
func (b *bench) findCores() error {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return fmt.Errorf("listing CPUs: %w", err)
	}
	var cpus []string
	for cpu := 0; len(cpus) < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			cpus = append(cpus, strconv.Itoa(cpu))
		}
	}
	if len(cpus) < 2 {
		return errors.New("two CPUs are needed: one for the proxy, one for wrk and the origin")
	}
	b.loadCore, b.proxyCore = cpus[0], cpus[1]
	return nil
}

func (b *bench) bothCores() string { return b.loadCore + "," + b.proxyCore }

// raiseFileLimit makes children inherit the hard limit, which Go takes only for itself.
func raiseFileLimit() error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	limit.Cur = limit.Max
	return syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)
}

var versionNumber = regexp.MustCompile(`\d+\.\d+\.\d+`)

// printSetting prints the hardware and versions.
func (b *bench) printSetting(ctx context.Context) error {
	fs, err := procfs.NewDefaultFS()
	if err != nil {
		return err
	}
	model := runtime.GOARCH
	if cpus, err := fs.CPUInfo(); err == nil && len(cpus) > 0 && cpus[0].ModelName != "" {
		model = cpus[0].ModelName
	}
	var system unix.Sysinfo_t
	var kernel unix.Utsname
	if err := errors.Join(unix.Sysinfo(&system), unix.Uname(&kernel)); err != nil {
		return err
	}
	ask := func(command, flag string) string {
		out, _ := exec.CommandContext(ctx, b.tools[command], flag).CombinedOutput() // wrk -v exits with 1
		return strings.TrimSpace(string(out))
	}
	var versions []string
	for _, p := range b.chosen {
		version := ask(p.command, p.versionFlag)
		if p != larder {
			version = p.name + " " + versionNumber.FindString(version)
		}
		versions = append(versions, version)
	}
	fmt.Printf("%s, %d CPUs, %.0f GiB, Linux %s; %s, wrk %s.\n", model, runtime.NumCPU(),
		float64(system.Totalram)*float64(system.Unit)/(1<<30), unix.ByteSliceToString(kernel.Release[:]),
		strings.Join(versions, ", "), versionNumber.FindString(ask("wrk", "-v")))
	if len(b.env) > 0 {
		fmt.Printf("Larder ran with `%s`.\n", strings.Join(b.env, " "))
	}
	return nil
}

func (b *bench) script() string { return filepath.Join(b.dir, "load.lua") }
