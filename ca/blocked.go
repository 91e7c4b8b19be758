package ca

import (
	"context"
	"crypto/x509"
	"slices"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/fault"
	"github.com/epassca/epassca/internal/store"
)

// A key that was revoked as compromised is never certified again. Holders' keys are not kept here: their clients
// make a new one each time.
const kindBlockedKey = "blocked-key"

// blockedKey is kept under the SHA-256 of the SubjectPublicKeyInfo.
type blockedKey struct {
	Serial string `json:"serial"`
}

func (a *Authority) blockKey(ctx context.Context, change *store.Change, c store.Certificate) error {
	cert, err := x509.ParseCertificate(c.DER)
	if err != nil {
		return nil //nolint:nilerr // a record that cannot be read must not stand in the way of its revocation
	}
	doc, err := store.Load(ctx, a.store, kindBlockedKey, audit.Digest(cert.RawSubjectPublicKeyInfo), new(blockedKey))
	same := func(d store.Document) bool { return d.Kind == doc.Kind && d.Name == doc.Name }
	if err == nil && doc.Version == 0 && !slices.ContainsFunc(change.Documents, same) {
		change.Documents = append(change.Documents, doc.With(blockedKey{c.Serial.String()}))
	}
	return err
}

func (a *Authority) checkNotBlocked(ctx context.Context, key any) error {
	spki, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return err
	}
	var blocked blockedKey
	if doc, err := store.Load(ctx, a.store, kindBlockedKey, audit.Digest(spki), &blocked); err != nil || doc.Version == 0 {
		return err
	}
	return fault.New(fault.Invalid, "compromised-key", "compromised key: the certificate %s was revoked for a compromise of this key", blocked.Serial).
		WithHint("make a new key")
}
