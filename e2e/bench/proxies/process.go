//go:build linux

package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

// launch describes a server to start.
type launch struct {
	name, dir, cpus, path string
	args, env             []string
	ports                 []string // it is ready when all accept; the first takes traffic
}

// process is a server and its descendants.
type process struct {
	pid       int
	addr, log string
	exited    chan struct{}
}

func freeAddresses(n int) ([]string, error) {
	var addrs []string
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer l.Close()
		addrs = append(addrs, l.Addr().String())
	}
	return addrs, nil
}

// pinned returns a command confined to cpus. It is told if this process is killed.
func (b *bench) pinned(ctx context.Context, cpus, path string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, b.tools["taskset"], append([]string{"-c", cpus, path}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	return cmd
}

func (b *bench) launch(ctx context.Context, l launch) (*process, error) {
	log, err := os.Create(filepath.Join(l.dir, "output.log"))
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := b.pinned(context.WithoutCancel(ctx), l.cpus, l.path, l.args...) // stop ends it, children and all
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH")}, l.env...)
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("starting %s: %w", l.name, err)
	}
	p := &process{pid: cmd.Process.Pid, addr: l.ports[0], log: log.Name(), exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // the log says more than the exit status
		close(p.exited)
	}()
	for _, addr := range l.ports {
		if err := p.await(ctx, addr); err != nil {
			p.stop()
			return nil, p.blame("starting "+l.name, err)
		}
	}
	return p, nil
}

func (p *process) await(ctx context.Context, addr string) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for p.running() {
		if c, err := net.Dial("tcp", addr); err == nil {
			return c.Close()
		}
		if err := pause(ctx, 20*time.Millisecond); err != nil {
			return fmt.Errorf("waiting for %s: %w", addr, err)
		}
	}
	return fmt.Errorf("it exited without listening on %s", addr)
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// stop asks the server to end, and kills its whole tree if it does not.
func (p *process) stop() {
	if !p.running() {
		return
	}
	_ = syscall.Kill(p.pid, syscall.SIGTERM) // fails only if it has just ended
	select {
	case <-p.exited:
	case <-time.After(5 * time.Second):
		tree, _ := p.tree() // the root is killed regardless
		for _, member := range tree {
			_ = syscall.Kill(member.PID, syscall.SIGKILL)
		}
		_ = syscall.Kill(p.pid, syscall.SIGKILL)
		<-p.exited
	}
}

// blame adds the end of the server's output to an error.
func (p *process) blame(what string, err error) error {
	out, _ := os.ReadFile(p.log) // without it the error still stands
	if len(out) == 0 {
		return fmt.Errorf("%s: %w", what, err)
	}
	return fmt.Errorf("%s: %w\nits output ends:\n%s", what, err, out[max(0, len(out)-1500):])
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
