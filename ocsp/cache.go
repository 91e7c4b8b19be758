package ocsp

import (
	"slices"
	"sync"

	"github.com/epassca/epassca/internal/store"
)

// slotOverhead is the memory that a cached answer takes besides its DER: its headers, CertID and bookkeeping.
const slotOverhead = 900

// cache holds signed answers by serial.
//
// An answer gets in only through a lease that was taken before its status was read. A revocation is committed and
// then invalidates the serial, lease included. So an answer that rests on the old status is either removed or never
// stored.
type cache struct {
	mu    sync.RWMutex
	slots map[store.Serial][]*slot
	size  int
	limit int
}

// slot is the place of the answer to one encoding of a CertID. There are few: one or two for each hash algorithm.
type slot struct {
	certID string
	answer *Answer
	lease  *lease
}

// lease is the right to fill a slot. err may be read once done is closed.
type lease struct {
	serial store.Serial
	slot   *slot
	done   chan struct{}
	err    error
}

func newCache(limit int) *cache { return &cache{slots: map[store.Serial][]*slot{}, limit: limit} }

func (s *slot) size() int {
	if s.answer == nil {
		return slotOverhead
	}
	return slotOverhead + cap(s.answer.DER)
}

func (c *cache) find(serial, certID []byte) *slot {
	for _, s := range c.slots[store.Serial(serial)] {
		if s.certID == string(certID) {
			return s
		}
	}
	return nil
}

func (c *cache) get(serial, certID []byte) *Answer {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if s := c.find(serial, certID); s != nil {
		return s.answer
	}
	return nil
}

// lease returns a slot's lease, and whether it is the caller's to settle.
func (c *cache) lease(serial, certID []byte) (l *lease, mine bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, key := c.find(serial, certID), store.Serial(serial)
	if s == nil {
		s = &slot{certID: string(certID)}
		c.slots[key] = append(c.slots[key], s)
		c.size += s.size()
	}
	if mine = s.lease == nil; mine {
		s.lease = &lease{serial: key, slot: s, done: make(chan struct{})}
	}
	return s.lease, mine
}

// settle ends a lease, and keeps its answer unless the serial was invalidated meanwhile.
func (c *cache) settle(l *lease, answer *Answer, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := l.slot
	s.lease, l.err = nil, err
	close(l.done)
	slots := c.slots[l.serial]
	at := slices.Index(slots, s)
	switch {
	case at < 0:
	case err == nil:
		c.size -= s.size()
		s.answer = answer
		c.size += s.size()
	case s.answer == nil:
		// Failures must not crowd out the answers that carry us through an outage.
		c.size -= s.size()
		if c.slots[l.serial] = slices.Delete(slots, at, at+1); len(slots) == 1 {
			delete(c.slots, l.serial)
		}
		return
	}
	// The order of a map is random, and evicting at random cannot be defeated by a scan.
	for serial := range c.slots {
		if c.size <= c.limit {
			break
		} else if serial != l.serial {
			c.remove(serial)
		}
	}
}

func (c *cache) remove(serial store.Serial) {
	for _, s := range c.slots[serial] {
		c.size -= s.size()
	}
	delete(c.slots, serial)
}

func (c *cache) invalidate(serials []store.Serial) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, serial := range serials {
		c.remove(serial)
	}
}

func (c *cache) clear() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.slots, c.size = map[store.Serial][]*slot{}, 0
}
