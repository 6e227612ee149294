package dirfs

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/windows"
)

// A file that os.OpenFile has opened can be neither renamed, replaced nor removed on Windows.
// The methods of os.Root open files with FILE_SHARE_DELETE, and rename and remove them as
// POSIX does, so these functions go through one.

func inRoot(dir string, do func(*os.Root) error) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close() //nolint:errcheck // nothing is written through its handle
	return do(root)
}

// OpenFile opens a file in a directory. The file may be renamed or removed while it is open.
func OpenFile(dir, name string, flags int) (f *os.File, err error) {
	err = inRoot(dir, func(root *os.Root) error {
		f, err = root.OpenFile(name, flags, 0o600)
		return err
	})
	return f, err
}

func (d *directory) Rename(from, to string) error {
	return inRoot(d.path, func(root *os.Root) error { return root.Rename(from, to) })
}

func (d *directory) remove(name string) error {
	return inRoot(d.path, func(root *os.Root) error { return root.Remove(name) })
}

// lockExclusively locks the file's first byte, which need not exist.
func lockExclusively(f *os.File) error {
	const flags = windows.LOCKFILE_EXCLUSIVE_LOCK | windows.LOCKFILE_FAIL_IMMEDIATELY
	err := windows.LockFileEx(windows.Handle(f.Fd()), flags, 0, 1, 0, new(windows.Overlapped))
	switch {
	case err == nil:
		return nil
	case errors.Is(err, windows.ERROR_LOCK_VIOLATION):
		return ErrInUse
	}
	return &fs.PathError{Op: "LockFileEx", Path: f.Name(), Err: err}
}

// unlock ends the lock at once. After closing the file, Windows may take its time.
func unlock(f *os.File) {
	_ = windows.UnlockFileEx(windows.Handle(f.Fd()), 0, 1, 0, new(windows.Overlapped))
}

func (d *directory) Free() (int64, error) {
	path, err := windows.UTF16PtrFromString(d.path)
	if err != nil {
		return 0, err
	}
	var available uint64
	err = windows.GetDiskFreeSpaceEx(path, &available, nil, nil)
	return int64(available), err
}

// openToSync opens the directory for writing, without which Windows does not flush it.
func (d *directory) openToSync() (*os.File, error) {
	path, err := windows.UTF16PtrFromString(d.path)
	if err != nil {
		return nil, err
	}
	const shareAll = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE
	handle, err := windows.CreateFile(path, windows.GENERIC_WRITE, shareAll, nil, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: d.path, Err: err}
	}
	return os.NewFile(uintptr(handle), d.path), nil
}
