package auditlog

import (
	"context"
	"crypto/x509"
	"sync"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/cluster"
)

const (
	// presenceLock is wanted by every running node, so whoever cannot get it is not alone.
	presenceLock = "audit"
	// presencePatience outlasts the lock of a node that has vanished.
	presencePatience = 20 * time.Second
)

// Attend shows other nodes that this one is running, until stop is called. Call it after Start.
func (s *Sealer) Attend() (stop func()) {
	shared := s.Store.Shared()
	if shared == nil {
		return func() {}
	}
	s.alone, s.joined = make(chan struct{}), time.Now()
	first := sync.OnceFunc(func() { close(s.alone) })
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		cluster.Lead(ctx, shared, presenceLock, func() bool { return true }, func(held context.Context) { first(); <-held.Done() })
	})
	return func() { cancel(); wg.Wait() }
}

// settleInheritance finds out whether the unsigned end of the log is the work of nodes that are running, which is
// no event, or was lying there with nobody to vouch for it.
func (s *Sealer) settleInheritance(ctx context.Context) error {
	for s.alone != nil && s.inherited > 0 {
		_, head, err := loadHead(ctx, s.Store)
		if err != nil || head.Checkpoint == nil || head.Checkpoint.Size >= s.inherited {
			return nil //nolint:nilerr // seal meets the same error, and knows what it means
		}
		select {
		case <-s.alone:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(100 * time.Millisecond):
		}
		if time.Since(s.joined) > presencePatience {
			s.inherited = 0
		}
	}
	return nil
}

// madeElsewhere reports whether an audit key that this node lacks is another node's: a CA whose key is in this token
// vouches for it, which nobody who only writes to the store can arrange.
func (s *Sealer) madeElsewhere(cert *x509.Certificate) bool {
	if s.Store.Shared() == nil || !ca.IsAuditCertificate(cert) {
		return false
	}
	for _, i := range s.CA.Issuers() {
		if cert.CheckSignatureFrom(i.Certificate) != nil || i.Revoked {
			continue
		}
		root := s.CA.Issuer(i.Parent)
		return i.Holds() || (root != nil && root.Holds() && i.Certificate.CheckSignatureFrom(root.Certificate) == nil)
	}
	return false
}

var errLacksKey = func() error {
	err := *cluster.ErrKeyMissing
	err.Message = "this node's token lacks the audit key, so only other nodes sign checkpoints"
	return &err
}()

// LacksKey returns an error while this node cannot sign because another has replaced the audit key.
func (s *Sealer) LacksKey() error {
	if s.lacksKey.Load() {
		return errLacksKey
	}
	return nil
}

// stillDue is due on the latest hierarchy. With an older one, this node would undo another's work after a rollover.
func (s *Sealer) stillDue(ctx context.Context, c store.Certificate) bool {
	return s.due(c) && (s.CA.CatchUp(ctx) != nil || s.due(c))
}
