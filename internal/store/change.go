package store

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/epassca/epassca/internal/audit"
)

// MaxKey is the length of the longest key or name.
const MaxKey = 255

// Change is one write and its preconditions.
type Change struct {
	// Documents must each carry the Version that was read, or 0 if there was none (ErrStale).
	// Unchanged ones are checked in the same way and not written. Documents are checked before anything else is.
	Documents, RemoveDocuments, Unchanged []Document
	// Accounts must each carry the Version that was read (ErrStale); with 0 the key must be free
	// (ErrAccountExists). An MBUN belongs to one account (ErrStale), so a rename is a removal and an addition.
	Accounts, RemoveAccounts []Account
	// Certificates are added with no revocation. Their serials must be new (ErrSerialTaken).
	Certificates []Certificate
	// Statuses must each carry the Seq that was read (ErrStale). Only their Revocation is written.
	// One may be for a certificate in the same change, which is then never seen as good.
	Statuses []Status
	// CRLs must each name the number that they replace, and exceed it (ErrStale).
	CRLs []CRLWrite
	// Audit is required unless all that is written or removed is documents of Unaudited kinds.
	Audit []audit.Entry
}

// Edit is the part of a Change that no cache of status depends on.
type Edit struct {
	Documents, RemoveDocuments, Unchanged []Document
	CRLs                                  []CRLWrite
	Audit                                 []audit.Entry
}

// NewVersion returns a version that no record has had. It is random, because a count would tell a reader of the
// database when a record was written, and which others were written with it.
func NewVersion() uint64 { return 1<<62 | rand.Uint64()>>2 }

// Next returns c as a backend is to write it, with a new version in each account and document. It refuses a change
// that no store may apply.
func (c *Change) Next() (*Change, error) {
	if err := c.validate(); err != nil {
		return nil, err
	}
	next := *c
	next.Accounts, next.Documents = slices.Clone(c.Accounts), slices.Clone(c.Documents)
	for i := range next.Accounts {
		next.Accounts[i].Version = NewVersion()
	}
	for i := range next.Documents {
		next.Documents[i].Version = NewVersion()
	}
	return &next, nil
}

// Committed gives c the versions of next, once that is on disk.
func (c *Change) Committed(next *Change) {
	for i, a := range next.Accounts {
		c.Accounts[i].Version = a.Version
	}
	for i, d := range next.Documents {
		c.Documents[i].Version = d.Version
	}
}

func (c *Change) validate() error {
	needsEntry := len(c.Certificates)+len(c.Statuses)+len(c.CRLs)+len(c.Accounts)+len(c.RemoveAccounts) > 0
	var keys [][2]string
	add := func(table, key string) { keys = append(keys, [2]string{table, key}) }
	for _, d := range slices.Concat(c.Documents, c.RemoveDocuments) {
		kind, err := KindOf(d)
		switch {
		case err != nil:
			return err
		case !d.Expires.IsZero() && !kind.Expires:
			return fmt.Errorf("store: a record of the kind %s cannot expire", d.Kind)
		case !IsName(d.Name):
			return errors.New("store: a change has a name that is not text")
		}
		needsEntry = needsEntry || !kind.Unaudited
		add("document/"+d.Kind, d.Name)
	}
	if needsEntry && len(c.Audit) == 0 {
		return errors.New("store: a change has no audit entry")
	}
	for _, v := range c.Certificates {
		add("certificate", string(v.Serial))
	}
	for _, v := range c.Statuses {
		add("status", string(v.Serial))
	}
	for _, v := range c.CRLs {
		add("crl", v.Name)
	}
	for _, v := range c.Accounts {
		add("account", string(v.Key))
		for _, mbun := range v.MBUNs {
			add("mbun", mbun)
		}
	}
	for _, v := range c.RemoveAccounts {
		add("account", string(v.Key))
	}
	seen := make(map[[2]string]bool, len(keys))
	for _, key := range keys {
		if key[1] == "" || len(key[1]) > MaxKey || seen[key] {
			return errors.New("store: a change has an empty, overlong or repeated key")
		}
		seen[key] = true
	}
	return nil
}
