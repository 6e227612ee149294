//go:build unix

package arena

import "golang.org/x/sys/unix"

// reserve returns address space that takes no memory yet.
func reserve(size int) ([]byte, error) {
	region, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err == nil {
		keepPagesSmall(region)
	}
	return region, err
}

// commit readies pages for use. Unix needs no call for that: it gives a page memory at the first write.
func commit([]byte) error { return nil }

// unreserve gives a whole region back. It can fail only for a region that is not mapped.
func unreserve(region []byte) { _ = unix.Munmap(region) }
