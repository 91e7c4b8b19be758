package certpath

import (
	"container/list"
	"sync"
	"time"
)

// cache keeps the most recently used values, within a number of entries and of bytes.
type cache[V any] struct {
	maxEntries int
	maxBytes   int64

	mu      sync.Mutex
	entries map[string]*list.Element
	order   list.List // of *cacheEntry[V], most recently used first
	bytes   int64
}

type cacheEntry[V any] struct {
	key         string
	value       V
	size        int64
	from, until time.Time
}

func newCache[V any](maxEntries int, maxBytes int64) *cache[V] {
	return &cache[V]{maxEntries: maxEntries, maxBytes: maxBytes, entries: map[string]*list.Element{}}
}

// get misses if now is outside the entry's period on either side, so a clock set back keeps nothing alive.
func (c *cache[V]) get(key string, now time.Time) (value V, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	element := c.entries[key]
	if element == nil {
		return value, false
	}
	e := element.Value.(*cacheEntry[V])
	if now.Before(e.from) || now.After(e.until) {
		c.remove(key)
		return value, false
	}
	c.order.MoveToFront(element)
	return e.value, true
}

func (c *cache[V]) put(key string, value V, size int64, from, until time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(key)
	if size > c.maxBytes {
		return
	}
	c.entries[key] = c.order.PushFront(&cacheEntry[V]{key, value, size, from, until})
	for c.bytes += size; c.bytes > c.maxBytes || len(c.entries) > c.maxEntries; {
		c.remove(c.order.Back().Value.(*cacheEntry[V]).key)
	}
}

func (c *cache[V]) forget(key string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(key)
}

func (c *cache[V]) remove(key string) {
	if element := c.entries[key]; element != nil {
		c.bytes -= c.order.Remove(element).(*cacheEntry[V]).size
		delete(c.entries, key)
	}
}
