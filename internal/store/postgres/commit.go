package postgres

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/epassca/epassca/internal/store"
)

const (
	// maxBatch and maxBatchBytes bound the changes that share a transaction.
	maxBatch      = 256
	maxBatchBytes = 4 << 20
	// partSize is the most of a CRL that one message carries.
	partSize = 1 << 20
	// pruneBatch is how many rows one statement of Prune removes.
	pruneBatch = 2000
)

// write is one caller's part of a transaction. The committer owns it from queue until done.
type write struct {
	change []byte
	// expires is when it is no longer worth sending.
	expires time.Time
	version uint64
	err     error
	done    chan struct{}
}

// Commit implements store.Store.
func (s *Store) Commit(ctx context.Context, c *store.Change) (err error) {
	if err := c.Validate(); err != nil {
		return err
	} else if s.readOnly {
		return ErrNotAllowed
	}
	bodies := make([]string, len(c.CRLs))
	for i := range bodies {
		bodies[i] = rand.Text()
	}
	w := &write{done: make(chan struct{})}
	if w.change, err = encode(c, bodies); err != nil {
		return err
	}
	for i, crl := range c.CRLs {
		if err := s.sendBody(ctx, bodies[i], crl.DER); err != nil {
			return err
		}
	}
	if err := s.enqueue(ctx, w); err != nil {
		return err
	}
	// This waits even if ctx ends: the caller must not act as if a queued write had not happened.
	if <-w.done; w.err != nil {
		if len(bodies) > 0 && !errors.Is(w.err, store.ErrUnavailable) {
			_, _ = s.exec(ctx, `DELETE FROM crl_parts WHERE body = ANY ($1::text[])`, bodies) // or else Prune does
		}
		return w.err
	}
	for i := range c.Accounts {
		c.Accounts[i].Version = w.version
	}
	for i := range c.Guards {
		c.Guards[i].Version = w.version
	}
	for i := range c.Documents {
		c.Documents[i].Version = w.version
	}
	return nil
}

// sendBody does not wait for the disk. The commit that names the body counts its parts, and syncs them with itself.
func (s *Store) sendBody(ctx context.Context, body string, der []byte) error {
	for at := 0; at < len(der); at += partSize {
		_, err := s.exec(ctx, `INSERT INTO crl_parts (body, part, der) SELECT $1::text, $2::integer, $3::bytea
			FROM set_config('synchronous_commit', 'off', true) ON CONFLICT DO NOTHING`, body, at/partSize, der[at:min(at+partSize, len(der))])
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) enqueue(ctx context.Context, w *write) error {
	s.closing.RLock()
	defer s.closing.RUnlock()
	if s.closed {
		return errClosed
	}
	w.expires = time.Now().Add(writeTimeout / 2)
	select {
	case s.queue <- w:
		return nil
	case <-ctx.Done():
		return failure(ctx.Err())
	}
}

// commitLoop gives one transaction to all the writes that came during the previous one.
func (s *Store) commitLoop() {
	for w := range s.queue {
		// Callers that are ready to run get to queue first. On an idle machine this returns at once.
		runtime.Gosched()
		var batch []*write
		for size := 0; ; w = <-s.queue {
			if time.Now().After(w.expires) {
				w.err = failure(errSilent)
				close(w.done)
			} else {
				batch, size = append(batch, w), size+len(w.change)
			}
			if len(batch) == maxBatch || size >= maxBatchBytes || len(s.queue) == 0 {
				break
			}
		}
		if len(batch) == 0 {
			continue
		}
		_ = within(context.Background(), writeTimeout, func(ctx context.Context, _ func()) error {
			s.commit(ctx, batch)
			return nil
		}) // each write has its own outcome
		for _, w := range batch {
			close(w.done)
		}
	}
	if s.writer != nil {
		hangUp(s.writer)
	}
}

func (s *Store) commit(ctx context.Context, batch []*write) {
	outcomes, err := s.send(ctx, batch)
	// Classes 22 and 23 are bad data and broken constraints. Nothing was applied, and one change is to blame.
	e := serverError(err)
	rejected := e != nil && (strings.HasPrefix(e.Code, "22") || strings.HasPrefix(e.Code, "23"))
	if rejected && len(batch) > 1 {
		s.commit(ctx, batch[:len(batch)/2])
		s.commit(ctx, batch[len(batch)/2:])
		return
	}
	for i, w := range batch {
		switch {
		case rejected:
			w.err = fmt.Errorf("store: the database rejected a change: %w", err)
		case err != nil && ctx.Err() != nil:
			w.err = failure(errSilent)
		case err != nil:
			w.err = store.ErrUnavailable.WithCause(err)
		case outcomes[i] < 0:
			w.err = refusals[outcomes[i]]
		default:
			w.version = uint64(outcomes[i])
		}
	}
}

// send makes one round trip. It never repeats it, since a lost answer may have been that of a commit.
func (s *Store) send(ctx context.Context, batch []*write) (outcomes []int64, err error) {
	if err := s.connectWriter(ctx); err != nil {
		return nil, err
	}
	changes := []byte{'['}
	for _, w := range batch {
		changes = append(append(changes, w.change...), ',')
	}
	changes[len(changes)-1] = ']'
	err = s.writer.QueryRow(ctx, `CALL commit_changes($1, $2, NULL)`, format, changes).Scan(&outcomes)
	if s.written = time.Now(); err == nil && len(outcomes) != len(batch) {
		err = fmt.Errorf("%d changes had %d outcomes", len(batch), len(outcomes))
	}
	const readOnlyTransaction = "25006"
	if e := serverError(err); e != nil && e.Code == readOnlyTransaction {
		hangUp(s.writer) // the next connection looks for the primary
	}
	return outcomes, err
}

// connectWriter tests a connection that may be dead, so that the first commit after a restart need not fail.
func (s *Store) connectWriter(ctx context.Context) (err error) {
	if doubt := s.doubt.Swap(false); s.writer != nil && !s.writer.IsClosed() {
		if !doubt && time.Since(s.written) < time.Second {
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		if s.writer.Ping(ctx) == nil {
			return nil
		}
		hangUp(s.writer)
	}
	s.writer, err = s.connect(ctx)
	return err
}

// Prune implements store.Store.
func (s *Store) Prune(ctx context.Context, cutoff time.Time) error {
	for table, key := range map[string]string{"tickets": "hash", "guards": "key"} {
		sql := fmt.Sprintf(`DELETE FROM %[1]s WHERE %[2]s = ANY (ARRAY(
			SELECT %[2]s::bytea FROM %[1]s WHERE expires < $1 LIMIT %[3]d FOR UPDATE SKIP LOCKED))`, table, key, pruneBatch)
		for removed := int64(pruneBatch); removed == pruneBatch; {
			var err error
			// As a single message it commits without its client, and so keeps no row locked while this node is paused.
			if removed, err = s.exec(ctx, sql, pgx.QueryExecModeSimpleProtocol, cutoff); err != nil {
				return err
			}
		}
	}
	_, err := s.exec(ctx, `DELETE FROM crl_parts WHERE sent_at < now() - interval '1 day' AND body NOT IN (SELECT body FROM crls)`)
	return err
}
