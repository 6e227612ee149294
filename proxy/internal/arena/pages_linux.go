package arena

import "golang.org/x/sys/unix"

// discard gives the memory of pages back to the system.
func discard(pages []byte) { _ = unix.Madvise(pages, unix.MADV_DONTNEED) }

// keepPagesSmall rules out transparent huge pages, with which the first block of each
// class would take 2 MiB.
func keepPagesSmall(region []byte) { _ = unix.Madvise(region, unix.MADV_NOHUGEPAGE) }
