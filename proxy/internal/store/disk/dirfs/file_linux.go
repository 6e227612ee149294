package dirfs

import (
	"golang.org/x/sys/unix"
)

func (f *file) TryReadAt(p []byte, offset int64) (done bool) {
	_ = f.raw.Control(func(fd uintptr) {
		n, err := unix.Preadv2(int(fd), [][]byte{p}, offset, unix.RWF_NOWAIT)
		done = err == nil && n == len(p)
	})
	return done
}

func (f *file) Forget() {
	_ = f.raw.Control(func(fd uintptr) { _ = unix.Fadvise(int(fd), 0, 0, unix.FADV_DONTNEED) })
}
