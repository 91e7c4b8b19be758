package store

import (
	"context"
	"errors"
	"runtime"
	"sync"
)

// MaxBatch bounds the writes that share one transaction.
const MaxBatch = 256

// ErrClosed is the answer of a backend after Close.
var ErrClosed = ErrUnavailable.WithCause(errors.New("it is closed"))

// Queue is a backend's one committer. It hands over together all the writes that came during the previous commit, so
// they share a sync with no fixed delay.
type Queue[W any] struct {
	waiting chan queued[W]
	closing sync.RWMutex // held for reading while sending to waiting
	closed  bool
	stopped chan struct{}
}

type queued[W any] struct {
	write W
	done  chan struct{}
}

// NewQueue starts the goroutine that calls commit, which leaves each write's outcome in the write.
func NewQueue[W any](commit func(batch []W)) *Queue[W] {
	q := &Queue[W]{waiting: make(chan queued[W], MaxBatch), stopped: make(chan struct{})}
	go func() {
		defer close(q.stopped)
		for first := range q.waiting {
			// Callers that are ready to run get to queue first. On an idle machine this returns at once.
			runtime.Gosched()
			batch, callers := []W{first.write}, []chan struct{}{first.done}
			for len(batch) < MaxBatch && q.Len() > 0 {
				next := <-q.waiting
				batch, callers = append(batch, next.write), append(callers, next.done)
			}
			commit(batch)
			for _, done := range callers {
				close(done)
			}
		}
	}()
	return q
}

// Len returns how many writes wait for the next commit.
func (q *Queue[W]) Len() int { return len(q.waiting) }

// Submit gives w to the committer, which owns it until Submit returns. An error means that w was not queued. Once it
// is, Submit waits even if ctx ends: the caller must not act as if the write had not happened.
func (q *Queue[W]) Submit(ctx context.Context, w W) error {
	done := make(chan struct{})
	if err := q.enqueue(ctx, queued[W]{w, done}); err != nil {
		return err
	}
	<-done
	return nil
}

func (q *Queue[W]) enqueue(ctx context.Context, w queued[W]) error {
	q.closing.RLock()
	defer q.closing.RUnlock()
	if q.closed {
		return ErrClosed
	}
	select {
	case q.waiting <- w:
		return nil
	case <-ctx.Done():
		return ErrUnavailable.WithCause(ctx.Err())
	}
}

// Close commits the writes that wait, and refuses later ones.
func (q *Queue[W]) Close() {
	q.closing.Lock()
	if !q.closed {
		q.closed = true
		close(q.waiting)
	}
	q.closing.Unlock()
	<-q.stopped
}
