package arena

import (
	"unsafe"

	"golang.org/x/sys/windows"
)

// reserve returns address space that takes no memory yet.
func reserve(size int) ([]byte, error) {
	address, err := windows.VirtualAlloc(0, uintptr(size), windows.MEM_RESERVE, windows.PAGE_READWRITE)
	if err != nil {
		return nil, err
	}
	// The address is outside Go's heap, so the collector neither moves nor frees what is there.
	return unsafe.Slice(*(**byte)(unsafe.Pointer(&address)), size), nil
}

// commit readies the pages that a block lies in for use. Those that are in use keep their content.
func commit(block []byte) error {
	_, err := windows.VirtualAlloc(addressOf(block), uintptr(len(block)), windows.MEM_COMMIT, windows.PAGE_READWRITE)
	return err
}

// discard gives the memory of pages back to the system.
func discard(pages []byte) {
	_ = windows.VirtualFree(addressOf(pages), uintptr(len(pages)), windows.MEM_DECOMMIT)
}

// unreserve gives a whole region back. It can fail only for a region that is not reserved.
func unreserve(region []byte) { _ = windows.VirtualFree(addressOf(region), 0, windows.MEM_RELEASE) }
