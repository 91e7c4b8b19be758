package ca

import (
	"context"
	"crypto"
	"crypto/x509"
	"fmt"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/fault"
	"github.com/epassca/epassca/internal/signing"
	"github.com/epassca/epassca/internal/store"
)

// An order is a set of drafts that change the hierarchy together once they are signed. With the keys at hand that
// happens at once; for an offline root the order waits in the store while a ceremony signs it.
type order struct {
	Purpose string `json:"purpose"`
	Items   []item `json:"items"`
}

// item is one draft, its signer, and what the result becomes.
type item struct {
	// Use is a built-in profile, useCRL or useRequest.
	Use string `json:"use"`
	TBS []byte `json:"tbs"`

	Signer        string `json:"signer"`
	SignerKeyID   []byte `json:"signer_key_id"`
	SignerKey     []byte `json:"signer_key"`
	SignerOffline bool   `json:"signer_offline,omitempty"`

	Partition int `json:"partition,omitempty"`
	// One of these says where the result goes. The certificate in it is still missing.
	Issuer         *issuerRecord `json:"issuer,omitempty"`
	ResponderKeyID []byte        `json:"responder_key_id,omitempty"`
	Link           *linkRecord   `json:"link,omitempty"`
}

func newItem(use string, tbs []byte, signer *Issuer) item {
	return item{
		Use: use, TBS: tbs, Signer: signer.Name, SignerKeyID: signer.record.KeyID,
		SignerKey: signer.Certificate.RawSubjectPublicKeyInfo, SignerOffline: signer.Offline,
	}
}

// certificateItem drafts and lints a certificate from signer.
func (a *Authority) certificateItem(use string, t *x509.Certificate, pub crypto.PublicKey, signer *Issuer, partition int, waived ...string) (item, error) {
	tbs, err := a.draft(t, pub, signer, partition)
	if err != nil {
		return item{}, err
	}
	it := newItem(use, tbs, signer)
	it.Partition = partition
	return it, lintDraft(tbs, signer.Certificate.PublicKey, waived...)
}

// signItem returns the signed object, or nil if the key is out of reach.
func (a *Authority) signItem(it item) ([]byte, error) {
	pub, err := x509.ParsePKIXPublicKey(it.SignerKey)
	if err != nil {
		return nil, err
	}
	key := a.keys.signer(it.SignerKeyID, pub, it.SignerOffline)
	if key == nil {
		return nil, nil
	}
	return signing.Sign(key, it.TBS)
}

// carryOut signs an order with the keys at hand and applies it.
func (a *Authority) carryOut(ctx context.Context, o order) ([][]byte, error) {
	signed := make([][]byte, len(o.Items))
	for i, it := range o.Items {
		var err error
		if signed[i], err = a.signItem(it); err != nil {
			return nil, err
		} else if signed[i] == nil {
			return nil, fmt.Errorf("the key of %s is offline", it.Signer)
		}
	}
	return signed, a.apply(ctx, o, signed, store.Change{})
}

// apply commits the signed objects of an order, together with base.
func (a *Authority) apply(ctx context.Context, o order, signed [][]byte, base store.Change) error {
	return a.rearrange(ctx, base, func(h *hierarchy, change *store.Change) error {
		for i, it := range o.Items {
			if err := a.applyItem(ctx, h, change, it, signed[i]); err != nil {
				return err
			}
		}
		return nil
	})
}

// rearrange commits an edit of the hierarchy and makes it current.
func (a *Authority) rearrange(ctx context.Context, base store.Change, edit func(*hierarchy, *store.Change) error) error {
	err := store.Retry(func() error {
		var h hierarchy
		doc, err := store.Load(ctx, a.store, kindCA, nameHierarchy, &h)
		if err != nil {
			return err
		}
		change := base
		if err := edit(&h, &change); err != nil {
			return err
		}
		change.Documents = append(change.Documents, doc.With(h))
		return a.Commit(ctx, &change)
	})
	if err != nil {
		return err
	}
	return a.reload(context.WithoutCancel(ctx))
}

func (a *Authority) applyItem(ctx context.Context, h *hierarchy, change *store.Change, it item, der []byte) error {
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return err
	}
	c := a.record(cert, der, it.Signer, it.Use, it.Partition)
	change.Certificates = append(change.Certificates, c)
	change.Audit = append(change.Audit, a.IssueEntry(ctx, c))
	switch {
	case it.Issuer != nil:
		r := *it.Issuer
		r.Certificate = der
		return a.addIssuer(ctx, h, change, r)
	case it.Link != nil:
		h.Links = append(h.Links, linkRecord{From: it.Link.From, To: it.Link.To, Certificate: der})
	case it.ResponderKeyID != nil:
		r := h.find(it.Signer)
		r.Responder, r.ResponderKeyID = der, it.ResponderKeyID
	}
	return nil
}

func (a *Authority) addIssuer(ctx context.Context, h *hierarchy, change *store.Change, r issuerRecord) error {
	if h.find(r.name()) != nil {
		return fault.New(fault.Conflict, "issuer-exists", "%s has been made by another request meanwhile", r.name())
	}
	h.Issuers = append(h.Issuers, r)
	change.Audit = append(change.Audit, audit.New(ctx, a.Now(), "ca.add", audit.Detail{"name": r.name(), "sha256": audit.Digest(r.Certificate)}))
	return nil
}
