//go:build !linux

package dirfs

// Only Linux can try a read without waiting, or be told to drop a file from its page cache.
// Elsewhere every read takes the path that may wait.

func (*file) TryReadAt([]byte, int64) bool { return false }
func (*file) Forget()                      {}
