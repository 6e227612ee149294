//go:build !linux

package dirfs

func (*file) TryReadAt([]byte, int64) bool { return false }
func (*file) Forget()                      {}
