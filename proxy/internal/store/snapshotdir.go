package store

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/larder-cache/larder/proxy/internal/store/disk/dirfs"
)

const (
	snapshotFile = "larder.snapshot"
	ownerFile    = "larder.owner"
)

// Snapshots is a directory that holds one process's snapshot between runs.
type Snapshots struct{ dir, owner string }

// ClaimSnapshots makes this process the directory's owner. An earlier owner that
// is still running, as in a rolling update, will then leave no snapshot: it would
// know nothing of the purges that this process takes.
func ClaimSnapshots(dir string) (*Snapshots, error) {
	d := &Snapshots{dir, rand.Text()}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	// On a full disk this leaves the file empty, which still ends the earlier process's ownership.
	return d, os.WriteFile(filepath.Join(dir, ownerFile), []byte(d.owner), 0o600)
}

// Take opens the snapshot and removes it from the directory, so that it is
// loaded once at most: after a later kill it would undo the purges in between.
// It returns nil if there is none.
func (d *Snapshots) Take() (*os.File, error) {
	leftovers, _ := fs.Glob(os.DirFS(d.dir), snapshotFile+".*.tmp")
	for _, name := range leftovers {
		_ = os.Remove(filepath.Join(d.dir, name))
	}
	f, err := dirfs.OpenFile(d.dir, snapshotFile, os.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil //nolint:nilnil // a first start
	}
	if err := errors.Join(err, dirfs.At(d.dir).Remove(snapshotFile), d.sync()); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

func (d *Snapshots) sync() error { return dirfs.At(d.dir).Sync() }

// Save writes the store's good responses, all or nothing, and returns how many.
func (d *Snapshots) Save(s *Store, label Label) (saved int, err error) {
	f, err := os.CreateTemp(d.dir, snapshotFile+".*.tmp") // with mode 0600
	if err != nil {
		return 0, err
	}
	defer os.Remove(f.Name()) //nolint:errcheck // the temporary file is gone after the rename
	saved, err = s.writeSnapshot(f, label)
	err = errors.Join(err, f.Sync(), f.Close())
	if err != nil {
		return 0, err
	}
	if owner, err := os.ReadFile(filepath.Join(d.dir, ownerFile)); err == nil && len(owner) > 0 && string(owner) != d.owner {
		// If the new owner has already stopped, its snapshot lacks the purges taken here.
		_ = os.Remove(filepath.Join(d.dir, snapshotFile))
		return 0, errors.New("another process has started with this directory")
	}
	return saved, errors.Join(os.Rename(f.Name(), filepath.Join(d.dir, snapshotFile)), d.sync())
}
