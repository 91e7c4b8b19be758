package ca

import (
	"context"
	"sync"

	"github.com/epassca/epassca/internal/store"
)

const (
	kindPartition = "partition"
	// slotBlock is how many places in a partition one write reserves.
	slotBlock = 500
)

// partitionRecord is an issuer's open partition and the places reserved in it.
type partitionRecord struct {
	Partition int `json:"partition"`
	Reserved  int `json:"reserved"`
}

// slots is the block of places that this process may still fill. A certificate names its partition before it is
// signed and stored, so places are reserved on disk first; a crash or a failed request only leaves some unused.
type slots struct {
	sync.Mutex
	issuer          string
	partition, left int
}

// takeSlot returns the partition for an issuing CA's next certificate.
func (a *Authority) takeSlot(ctx context.Context, issuer *Issuer) (int, error) {
	s := &a.slots
	s.Lock()
	defer s.Unlock()
	if s.issuer != issuer.Name || s.left == 0 {
		if err := store.Retry(func() error { return a.reserveSlots(ctx, issuer.Name) }); err != nil {
			return 0, err
		}
	}
	s.left--
	return s.partition, nil
}

func (a *Authority) reserveSlots(ctx context.Context, issuer string) error {
	var r partitionRecord
	doc, err := store.Load(ctx, a.store, kindPartition, issuer, &r)
	if err != nil {
		return err
	}
	size := a.cfg.CRL.PartitionSize
	opened := r.Reserved >= size
	if opened {
		r = partitionRecord{Partition: r.Partition + 1}
	}
	n := min(slotBlock, size-r.Reserved)
	r.Reserved += n
	if err := a.store.Commit(ctx, &store.Change{Documents: []store.Document{doc.With(r)}}); err != nil {
		return err
	}
	a.slots.issuer, a.slots.partition, a.slots.left = issuer, r.Partition, n
	if opened {
		a.notify(Event{Partition: true})
	}
	return nil
}

// Partitions returns how many CRL partitions an issuing CA has opened. They are numbered from 0.
func (a *Authority) Partitions(ctx context.Context, issuer string) (int, error) {
	var r partitionRecord
	_, err := store.Load(ctx, a.store, kindPartition, issuer, &r)
	return r.Partition + 1, err
}
