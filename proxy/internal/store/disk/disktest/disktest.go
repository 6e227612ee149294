// Package disktest is a directory in memory for tests of the disk. It can fail, hang and
// lose power.
package disktest

import (
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

// Files implements dirfs.Files.
type Files struct {
	mu            sync.Mutex
	names, synced map[string]*file
	before        func(operation, name string) error
	peak, room    int64
}

// New returns an empty directory.
func New() *Files {
	return &Files{room: 1 << 50, names: map[string]*file{}, synced: map[string]*file{}}
}

// Before has a function called ahead of each read, write, sync, create, remove,
// truncate and forget. It may wait, or return the error for the operation.
func (d *Files) Before(hook func(operation, name string) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.before = hook
}

// do runs an operation under the lock, if the hook allows it.
func (d *Files) do(operation, name string, run func() error) error {
	d.mu.Lock()
	hook := d.before
	d.mu.Unlock()
	if hook != nil {
		if err := hook(operation, name); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return run()
}

func (d *Files) total() (bytes int64) {
	for _, f := range d.names {
		bytes += int64(len(f.data))
	}
	return bytes
}

// SetRoom sets how much the file system has for these files.
func (d *Files) SetRoom(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.room = bytes
}

// Free is what the files leave of that.
func (d *Files) Free() (int64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return max(d.room-d.total(), 0), nil
}

// Peak is the most that the files have taken together.
func (d *Files) Peak() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.peak
}

// Kill returns the directory as the next process finds it if this one is killed now.
func (d *Files) Kill() *Files {
	d.mu.Lock()
	defer d.mu.Unlock()
	next, copies := New(), map[*file]*file{}
	for from, to := range map[*map[string]*file]map[string]*file{&d.names: next.names, &d.synced: next.synced} {
		for name, f := range *from {
			if copies[f] == nil {
				copies[f] = &file{dir: next, name: name, data: slices.Clone(f.data), safe: slices.Clone(f.safe)}
			}
			to[name] = copies[f]
		}
	}
	return next
}

// sector is the unit in which writes are torn.
const sector = 512

// CutPower is Kill that also loses any part of what has not been synced.
func (d *Files) CutPower(random *rand.Rand) *Files {
	next := d.Kill()
	all := maps.Clone(next.names)
	maps.Copy(all, next.synced)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		f := [...]*file{next.names[name], next.synced[name]}[random.IntN(2)]
		delete(next.names, name)
		if f == nil {
			continue
		}
		torn := slices.Clone(f.safe)
		if len(f.data) > len(torn) {
			torn = append(torn, make([]byte, random.IntN(len(f.data)-len(torn)+1))...)
		}
		for at := 0; at < min(len(torn), len(f.data)); at += sector {
			if random.IntN(4) > 0 {
				copy(torn[at:min(at+sector, len(torn))], f.data[at:])
			}
		}
		next.names[name] = &file{dir: next, name: name, data: torn, safe: slices.Clone(torn)}
	}
	next.synced = maps.Clone(next.names)
	return next
}

// Damage changes a byte of a file, at an offset that wraps around.
func (d *Files) Damage(name string, offset int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f := d.names[name]; f != nil && len(f.data) > 0 {
		f.data[offset%len(f.data)] ^= 0x10
	}
}

// Lock implements dirfs.Files, as do the methods below.
func (*Files) Lock() error { return nil }

// Unlock does nothing.
func (*Files) Unlock() {}

// Locked is always true.
func (*Files) Locked() bool { return true }

// List returns the names in order.
func (d *Files) List() ([]string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Sorted(maps.Keys(d.names)), nil
}

// Exists reports whether there is such a file.
func (d *Files) Exists(name string) bool {
	_, err := d.Open(name)
	return err == nil
}

// Open returns a file that exists.
func (d *Files) Open(name string) (dirfs.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f := d.names[name]; f != nil {
		return f, nil
	}
	return nil, fs.ErrNotExist
}

// Create returns a new file.
func (d *Files) Create(name string) (dirfs.File, error) {
	f := &file{dir: d, name: name}
	if err := d.do("create", name, func() error { d.names[name] = f; return nil }); err != nil {
		return nil, err
	}
	return f, nil
}

// Rename gives a file another name.
func (d *Files) Rename(from, to string) error {
	return d.do("create", to, func() error {
		d.names[to] = d.names[from]
		delete(d.names, from)
		return nil
	})
}

// Remove takes a name away.
func (d *Files) Remove(name string) error {
	return d.do("remove", name, func() error { delete(d.names, name); return nil })
}

// Sync makes the names last.
func (d *Files) Sync() error {
	return d.do("sync", "", func() error { d.synced = maps.Clone(d.names); return nil })
}

type file struct {
	dir        *Files
	name       string
	data, safe []byte // safe is data as of the last Sync
}

func (f *file) ReadAt(p []byte, offset int64) (n int, err error) {
	err = f.dir.do("read", f.name, func() error {
		n = copy(p, f.data[min(offset, int64(len(f.data))):])
		if n < len(p) {
			return io.EOF
		}
		return nil
	})
	return n, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.dir.do("write", f.name, func() error {
		f.data = append(f.data, make([]byte, max(int(offset)+len(p)-len(f.data), 0))...)
		n = copy(f.data[offset:], p)
		f.dir.peak = max(f.dir.peak, f.dir.total())
		return nil
	})
	return n, err
}

func (f *file) Size() (int64, error) {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	return int64(len(f.data)), nil
}

func (f *file) Truncate(size int64) error {
	return f.dir.do("truncate", f.name, func() error { f.data = slices.Clip(f.data[:size]); return nil })
}

func (f *file) Sync() error {
	return f.dir.do("sync", f.name, func() error { f.safe = append(f.safe[:0], f.data...); return nil })
}

func (*file) TryReadAt([]byte, int64) bool { return false }
func (f *file) Forget()                    { _ = f.dir.do("forget", f.name, func() error { return nil }) }
func (*file) Close() error                 { return nil }
