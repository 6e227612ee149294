package sizing

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// A limit up to smallLimit is too low to be all that a Kubernetes node has for its pods.
const smallLimit = 512 << 20

// MemoryLimit returns the limit of the process's cgroup as it is now, or zero for none. After
// an error, as when descriptors have run out, the limit is not known.
//
// A container without a limit may still see that of a group above it, which on Kubernetes is
// the node's for all its pods. So a limit that is not the process's own does not count if it
// is most of the machine's memory.
func MemoryLimit() (int64, error) {
	limit, err := memlimit.FromCgroup()
	if errors.Is(err, memlimit.ErrNoLimit) || errors.Is(err, memlimit.ErrNoCgroup) || errors.Is(err, memlimit.ErrCgroupsNotSupported) || limit > math.MaxInt64/4 {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	if machine, err := memlimit.FromSystem(); err == nil && limit > max(machine/2, smallLimit) {
		if own, err := isOwn(limit); !own {
			return 0, err
		}
	}
	return int64(limit), nil
}

// isOwn reports whether limit is set on the process's own group. In a container that group is
// mounted as the root.
func isOwn(limit uint64) (own bool, err error) {
	groups, err := os.ReadFile("/proc/self/cgroup")
	for line := range strings.Lines(string(groups)) {
		_, line, _ = strings.Cut(strings.TrimSpace(line), ":")
		controllers, path, _ := strings.Cut(line, ":")
		root, file := "/sys/fs/cgroup", "memory.max"
		if slices.Contains(strings.Split(controllers, ","), "memory") {
			root, file = "/sys/fs/cgroup/memory", "memory.limit_in_bytes"
		} else if controllers != "" {
			continue
		}
		for _, dir := range []string{filepath.Join(root, path), root} {
			text, readErr := os.ReadFile(filepath.Join(dir, file)) //nolint:gosec // the kernel names it
			if strings.TrimSpace(string(text)) == strconv.FormatUint(limit, 10) {
				return true, nil
			}
			if !errors.Is(readErr, fs.ErrNotExist) {
				err = errors.Join(err, readErr)
			}
		}
	}
	return false, err
}
