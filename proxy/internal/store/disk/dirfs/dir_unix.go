//go:build unix

package dirfs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// OpenFile opens a file in a directory. The file may be renamed or removed while it is open.
func OpenFile(dir, name string, flags int) (*os.File, error) {
	return os.OpenFile(filepath.Join(dir, name), flags, 0o600) //nolint:gosec // the operator names the directory
}

func lockExclusively(f *os.File) error {
	err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.EWOULDBLOCK):
		return ErrInUse
	}
	return &fs.PathError{Op: "flock", Path: f.Name(), Err: err}
}

// unlock ends the lock at once. Closing the file would not, while a child process that is being
// started still has a copy of its descriptor.
func unlock(f *os.File) { _ = syscall.Flock(int(f.Fd()), syscall.LOCK_UN) }

func (d *directory) Free() (int64, error) {
	var stat syscall.Statfs_t
	err := syscall.Statfs(d.path, &stat)
	if err == nil && stat.Blocks == 0 { // Some FUSE file systems do not report their size.
		err = errors.ErrUnsupported
	}
	return int64(stat.Bavail) * int64(stat.Bsize), err //nolint:unconvert // Bsize is narrower on macOS
}

func (d *directory) Rename(from, to string) error  { return os.Rename(d.at(from), d.at(to)) }
func (d *directory) remove(name string) error      { return os.Remove(d.at(name)) }
func (d *directory) openToSync() (*os.File, error) { return os.Open(d.path) }
