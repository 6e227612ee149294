//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// tree lists the process and its descendants.
func (p *process) tree() ([]procfs.Proc, error) {
	root, err := procfs.NewProc(p.pid)
	if err != nil || !p.running() {
		return nil, errors.New("the server has exited")
	}
	all, err := procfs.AllProcs()
	if err != nil {
		return nil, err
	}
	children := map[int][]procfs.Proc{}
	for _, proc := range all {
		if stat, err := proc.Stat(); err == nil { // else it has just exited
			children[stat.PPID] = append(children[stat.PPID], proc)
		}
	}
	tree := []procfs.Proc{root}
	for i := 0; i < len(tree); i++ {
		tree = append(tree, children[tree[i].PID]...)
	}
	return tree, nil
}

// cpuTimes is the user and system time of each process in a tree.
type cpuTimes map[int]time.Duration

// cpuTimes reads each process's CPU clock, which counts nanoseconds and, unlike
// a sum of schedstat files, keeps the time of threads that have exited.
func (p *process) cpuTimes() (cpuTimes, error) {
	tree, err := p.tree()
	times := cpuTimes{}
	for _, proc := range tree {
		var t unix.Timespec
		clock := int32(^proc.PID<<3 | 2) // what clock_getcpuclockid(3) returns
		if err := unix.ClockGettime(clock, &t); err == nil {
			times[proc.PID] = time.Duration(t.Nano())
		} else if proc.PID == p.pid {
			return nil, fmt.Errorf("reading the CPU clock: %w", err)
		}
	}
	return times, err
}

// since leaves out a process that has exited, as nginx's idle cache loader does.
func (now cpuTimes) since(before cpuTimes) (used time.Duration) {
	for pid, t := range now {
		used += t - before[pid]
	}
	return used
}

// resident is a tree's memory in bytes: the RSS of its largest process and the
// private pages of the rest, so that pages they share count once. The peak is
// the kernel's high-water mark, which misses no spike as sampling would.
type resident struct{ now, peak float64 }

func (p *process) resident() (resident, error) {
	tree, err := p.tree()
	if err != nil {
		return resident{}, err
	}
	var largest resident
	var private, largestPrivate float64
	for _, proc := range tree {
		status, statusErr := proc.NewStatus()
		maps, mapsErr := proc.ProcSMapsRollup()
		if err := errors.Join(statusErr, mapsErr); err != nil {
			return resident{}, fmt.Errorf("reading memory use: %w", err)
		}
		own := float64(maps.PrivateClean + maps.PrivateDirty)
		private += own
		if peak := float64(status.VmHWM); peak > largest.peak {
			largest, largestPrivate = resident{float64(status.VmRSS), peak}, own
		}
	}
	rest := private - largestPrivate
	return resident{largest.now + rest, largest.peak + rest}, nil
}

// resetPeak restarts the root process's high-water mark; see proc_pid_clear_refs(5).
func (p *process) resetPeak() error {
	return os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", p.pid), []byte("5"), 0)
}
