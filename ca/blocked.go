package ca

import (
	"context"
	"crypto/x509"
	"slices"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/store"
)

// A key that was revoked as compromised is never certified again. Holders' keys are not kept here: their clients
// make a new one each time.
var blockedKeys = store.Declare[blockedKey](store.Kind{Name: "blocked-key"})

// blockedKey is kept under the SHA-256 of the SubjectPublicKeyInfo.
type blockedKey struct {
	Serial string `json:"serial"`
	// Binding is set if only an administrator could have revoked that certificate. Other blocks do not stop an
	// operator's or a partner's key, or an officer could veto either with a request that is no secret.
	Binding bool `json:"binding,omitempty"`
}

func (a *Authority) blockKey(ctx context.Context, change *store.Change, c store.Certificate) error {
	cert, err := x509.ParseCertificate(c.DER)
	if err != nil {
		return nil //nolint:nilerr // a record that cannot be read must not stand in the way of its revocation
	}
	doc, err := blockedKeys.Get(ctx, a.store, audit.Digest(cert.RawSubjectPublicKeyInfo))
	same := func(d store.Document) bool { return d.Kind == doc.Kind && d.Name == doc.Name }
	binding := BuiltIn(c.Profile) || c.Profile == profileOperator
	if err == nil && (doc.Version == 0 || (binding && !doc.Record.Binding)) && (binding || !slices.ContainsFunc(change.Documents, same)) {
		change.Documents = append(slices.DeleteFunc(change.Documents, same), doc.With(blockedKey{c.Serial.String(), binding}))
	}
	return err
}

func (a *Authority) checkNotBlocked(ctx context.Context, key any, onlyBinding bool) error {
	spki, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return err
	}
	blocked, err := blockedKeys.Get(ctx, a.store, audit.Digest(spki))
	if err != nil || blocked.Version == 0 || (onlyBinding && !blocked.Record.Binding) {
		return err
	}
	return fault.New(fault.Invalid, "compromised-key", "compromised key: the certificate %s was revoked for a compromise of this key", blocked.Record.Serial).
		WithHint("make a new key")
}
