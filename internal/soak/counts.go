package soak

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// Counts is what happened in a soak, by group and name.
type Counts struct {
	mu     sync.Mutex
	groups map[string]map[string]int
}

// NewCounts returns counts that list each kind of violation, at zero.
func NewCounts() *Counts {
	c := &Counts{groups: map[string]map[string]int{"violations": {}}}
	for _, kind := range violations {
		c.groups["violations"][kind] = 0
	}
	return c
}

// Add counts one more, and returns how many that makes.
func (c *Counts) Add(group, name string) int { return c.add(group, name, 1) }

func (c *Counts) add(group, name string, n int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.groups[group] == nil {
		c.groups[group] = map[string]int{}
	}
	c.groups[group][name] += n
	return c.groups[group][name]
}

// Merge adds in the counts of a soak that has ended.
func (c *Counts) Merge(other *Counts) {
	other.mu.Lock()
	defer other.mu.Unlock()
	for group, names := range other.groups {
		for name, n := range names {
			c.add(group, name, n)
		}
	}
}

// Covers reports whether each name, in lists separated by spaces, has been counted
// in its group.
func (c *Counts) Covers(names map[string]string) bool {
	for group, list := range names {
		for name := range strings.FieldsSeq(list) {
			if c.Get(group, name) == 0 {
				return false
			}
		}
	}
	return true
}

// Get returns a count.
func (c *Counts) Get(group, name string) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.groups[group][name]
}

func (c *Counts) String() (text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, group := range slices.Sorted(maps.Keys(c.groups)) {
		text += fmt.Sprintf("  %-10s", group)
		for _, name := range slices.Sorted(maps.Keys(c.groups[group])) {
			text += fmt.Sprintf(" %s=%d", name, c.groups[group][name])
		}
		text += "\n"
	}
	return text
}
