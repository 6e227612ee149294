package dirfs

import (
	"errors"
	"path/filepath"
	"slices"
	"testing"
)

func check(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func TestDirectoryHasOneUserAtATime(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new")
	first, second := At(path), At(path)
	check(t, first.Lock(), first.Lock())
	if err := second.Lock(); !errors.Is(err, ErrInUse) || !first.Locked() || second.Locked() {
		t.Fatalf("the second lock gave %v", err)
	}
	first.Unlock()
	check(t, second.Lock())
	defer second.Unlock()
	if free, err := second.Free(); free <= 0 || err != nil {
		t.Errorf("%d bytes are free: %v", free, err)
	}
}

func TestOpenFilesCanBeReplacedAndRemoved(t *testing.T) {
	dir, files := At(t.TempDir()), map[string]File{}
	for _, name := range []string{"old", "new"} {
		f, err := dir.Create(name)
		check(t, err)
		defer f.Close()
		_, err = f.WriteAt([]byte(name), 0)
		check(t, err, f.Sync())
		files[name] = f
	}
	check(t, dir.Rename("new", "old"), dir.Sync())
	if names, err := dir.List(); !slices.Equal(names, []string{"old"}) {
		t.Fatalf("the directory has %q: %v", names, err)
	}
	check(t, dir.Remove("old"), dir.Remove("absent"), dir.Sync())
	for name, f := range files {
		content := make([]byte, 3)
		if _, err := f.ReadAt(content, 0); string(content) != name || dir.Exists(name) {
			t.Errorf("%s holds %q, or is still there: %v", name, content, err)
		}
	}
}
