//go:build !linux

package disk

func (*file) TryReadAt([]byte, int64) bool { return false }
func (*file) Forget()                      {}
