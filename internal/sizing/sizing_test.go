package sizing

import "testing"

const mib = 1 << 20

func TestDefault(t *testing.T) {
	for limit, want := range map[int64]int64{0: 256 * mib, 1024 * mib: 512 * mib, 44 * mib: 16 * mib, 10 * mib: Min} {
		if got := Default(limit); got != want {
			t.Errorf("a limit of %d gives %d, want %d", limit, got, want)
		}
	}
}

func TestRoomIsWhatFits(t *testing.T) {
	const limit = 1024 * mib
	if room := Room(limit); room != 800*mib || !Fits(room, limit) || Fits(room+1, limit) {
		t.Errorf("the room is %d", room)
	}
}

func TestResize(t *testing.T) {
	for _, tc := range []struct{ startLimit, limit, want int64 }{
		{1024 * mib, 512 * mib, 128 * mib},
		{1024 * mib, 2048 * mib, 256 * mib},
		{1024 * mib, 0, 256 * mib},
		{1024 * mib, 29 * mib, 4 * mib},
		{1024 * mib, 10 * mib, Min},
		{0, 200 * mib, 100 * mib},
		{0, 4096 * mib, 256 * mib},
	} {
		if got := Resize(256*mib, tc.startLimit, tc.limit); got != tc.want {
			t.Errorf("from %d to %d: got %d, want %d", tc.startLimit, tc.limit, got, tc.want)
		}
	}
}
