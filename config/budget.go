package config

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/larder-cache/larder/internal/sizing"
)

const minDiskSize Size = 1 << 20

// finishSizes settles the cache's size, and then the object size, which depends on it.
func (c *Config) finishSizes(m *mistakes) {
	c.takeShareOfMemory(m)
	switch limit := int64(c.MemoryLimit); {
	case c.CacheSize == 0:
		c.CacheSize = Size(sizing.Default(limit))
	case c.CacheSize < sizing.Min:
		m.addTooSmall("CACHE_SIZE", c.CacheSize, sizing.Min)
		return
	case !sizing.Fits(int64(c.CacheSize), limit):
		m.add("CACHE_SIZE", fmt.Sprintf("does not fit the container's memory limit of %s, which has room for %dMiB", c.MemoryLimit, sizing.Room(limit)>>20))
	}
	if share := m.percentage("MAX_OBJECT_SIZE"); share > 0 {
		c.MaxObjectSize = c.CacheSize.part(share)
	}
	if c.MaxObjectSize == 0 {
		c.MaxObjectSize, c.defaultObjectSize = c.CacheSize/8, c.CacheSize/8
	} else if c.MaxObjectSize > c.CacheSize {
		m.add("MAX_OBJECT_SIZE", "is larger than the cache of "+c.CacheSize.String())
	}
}

func (c *Config) finishDisk(m *mistakes) {
	switch {
	case c.DiskDir == "" && c.DiskSize > 0:
		m.add("DISK_DIR", "required with "+prefix+"DISK_SIZE")
	case c.DiskDir == "":
	case c.DiskSize == 0:
		m.add("DISK_SIZE", "required with "+prefix+"DISK_DIR")
	case c.DiskSize < minDiskSize:
		m.addTooSmall("DISK_SIZE", c.DiskSize, minDiskSize)
	}
}

// takeShareOfMemory sets the cache's size, if that was given as a percentage.
func (c *Config) takeShareOfMemory(m *mistakes) {
	percent, memory := m.percentage("CACHE_SIZE"), c.MemoryLimit
	if percent == 0 {
		return
	}
	if memory == 0 {
		machine, err := memlimit.FromSystem()
		if err != nil {
			m.add("CACHE_SIZE", "the machine's memory is unknown, so it must be a size with a unit")
			return
		}
		memory = Size(machine)
	}
	c.CacheSize = max(memory.part(percent), sizing.Min)
	if room := Size(sizing.Room(int64(memory))); c.CacheSize > room {
		m.add("CACHE_SIZE", fmt.Sprintf("leaves too little of the %dMiB of memory for the rest of Larder; up to %d%% fits", memory>>20, 100*room/memory))
	}
}

// percentage returns the number before the % in a setting. It is zero if the setting
// has none, or is wrong.
func (m *mistakes) percentage(name string) float64 {
	number, ok := strings.CutSuffix(m.given[prefix+name], "%")
	if !ok {
		return 0
	}
	number = strings.TrimSpace(number)
	percent, _ := strconv.ParseFloat(number, 64)
	if !bareNumber.MatchString(number) || percent == 0 || percent > 100 {
		m.add(name, "a percentage must be a number above 0 and up to 100")
		return 0
	}
	return percent
}

// part returns a percentage of the size. A large one is rounded down to whole MiB.
func (s Size) part(percent float64) Size {
	part := max(Size(float64(s)*percent/100), 1)
	if part >= 16<<20 {
		part &^= 1<<20 - 1
	}
	return part
}

// addTooSmall notes a size that is below its minimum.
func (m *mistakes) addTooSmall(name string, size, minimum Size) {
	problem := fmt.Sprintf("%d bytes is less than the minimum of %s", size, minimum)
	if bareNumber.MatchString(m.given[prefix+name]) {
		problem += " (is a unit missing?)"
	}
	m.add(name, problem)
}
