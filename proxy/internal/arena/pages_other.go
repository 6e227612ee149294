//go:build unix && !linux

package arena

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// discard gives the memory of pages back to the system, by mapping new ones over them.
// Outside Linux, madvise leaves them resident until memory is short.
func discard(pages []byte) {
	_, _ = unix.MmapPtr(-1, 0, unsafe.Pointer(&pages[0]), uintptr(len(pages)), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_FIXED)
}

func keepPagesSmall([]byte) {}
