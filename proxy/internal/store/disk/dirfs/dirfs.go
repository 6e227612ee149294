// Package dirfs is the file system as the disk tier needs it: one directory, which one
// process has locked, and the files in it.
package dirfs

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// ErrInUse means that another process has the directory.
var ErrInUse = errors.New("another process is using the directory")

// Files is a directory. A test replaces it by one that fails, or loses power.
type Files interface {
	// Lock creates the directory if need be, and keeps other processes out until Unlock.
	// It fails with ErrInUse if one has it already, and may be called again.
	Lock() error
	Unlock()
	// Locked reports whether the directory is still the one that was locked.
	Locked() bool

	// Free is the room that the file system has left.
	Free() (int64, error)
	List() ([]string, error)
	// Exists reports whether a file may be there. It is false only if the file is known not to be.
	Exists(name string) bool
	Open(name string) (File, error)
	Create(name string) (File, error)
	Rename(from, to string) error
	Remove(name string) error
	// Sync makes the creations, renamings and removals so far survive a power cut.
	Sync() error
}

// File is an open file in the directory.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// TryReadAt fills p if that needs no waiting for the device, and reports whether it has.
	TryReadAt(p []byte, offset int64) bool
	Size() (int64, error)
	Truncate(size int64) error
	Sync() error
	// Forget tells the kernel to drop the file from its page cache.
	Forget()
}

// At returns the Files at a path, which are private to the user.
func At(path string) Files { return &directory{path: path} }

type directory struct {
	path string
	lock *os.File
}

const lockFile = "lock"

func (d *directory) at(name string) string { return filepath.Join(d.path, name) }

func (d *directory) Lock() error {
	if d.Locked() {
		return nil
	}
	d.Unlock()
	if err := os.MkdirAll(d.path, 0o700); err != nil {
		return err
	}
	lock, err := OpenFile(d.path, lockFile, os.O_RDWR|os.O_CREATE)
	if err != nil {
		return err
	}
	if err := lockExclusively(lock); err != nil {
		_ = lock.Close()
		return err
	}
	d.lock = lock
	return nil
}

func (d *directory) Unlock() {
	if d.lock != nil {
		unlock(d.lock)
		_ = d.lock.Close()
		d.lock = nil
	}
}

func (d *directory) Locked() bool {
	if d.lock == nil {
		return false
	}
	held, heldErr := d.lock.Stat()
	named, namedErr := os.Stat(d.at(lockFile))
	return heldErr == nil && namedErr == nil && os.SameFile(held, named)
}

func (d *directory) List() (names []string, err error) {
	entries, err := os.ReadDir(d.path)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names, err
}

func (d *directory) Exists(name string) bool {
	_, err := os.Stat(d.at(name))
	return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
}

func (d *directory) open(name string, flags int) (File, error) {
	f, err := OpenFile(d.path, name, os.O_RDWR|flags)
	if err != nil {
		return nil, err
	}
	raw, _ := f.SyscallConn() // fails only for a nil file
	return &file{File: f, raw: raw}, nil
}

func (d *directory) Open(name string) (File, error)   { return d.open(name, 0) }
func (d *directory) Create(name string) (File, error) { return d.open(name, os.O_CREATE|os.O_TRUNC) }

func (d *directory) Remove(name string) error {
	if err := d.remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (d *directory) Sync() error {
	dir, err := d.openToSync()
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

type file struct {
	*os.File
	raw syscall.RawConn
}

func (f *file) Size() (int64, error) { return f.Seek(0, io.SeekEnd) }
