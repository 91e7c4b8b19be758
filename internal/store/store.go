// Package store defines what the CA keeps. Package bolt implements it, and package storetest holds the suite
// that every implementation passes.
package store

import (
	"context"
	"errors"
	"time"

	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
)

// Store is the CA's memory. A read returns only what is durable, in memory that the caller owns, and ErrNotFound
// for a single record that is absent.
type Store interface {
	Copier

	// Commit applies c wholly or not at all, and returns once it is on disk. It then sets the new versions in c's
	// accounts, guards and documents. After ErrUnavailable the change may or may not have been applied.
	Commit(ctx context.Context, c *Change) error

	Certificate(ctx context.Context, serial Serial) (Certificate, error)
	Status(ctx context.Context, serial Serial) (Status, error)
	// Certificates returns a page of certificates in the order of issue, and the cursor of the next page, or 0.
	// A page may be short, or even empty, when more follow.
	Certificates(ctx context.Context, q Query) (page []Certificate, next uint64, err error)

	// Revoked calls visit for each revoked certificate of an issuer's partition, or of AllPartitions.
	// It is not a snapshot: a status that changes meanwhile may be seen in either state.
	Revoked(ctx context.Context, issuer string, partition int, visit func(Status) error) error
	// StatusLog returns up to limit status changes whose Seq is above after, oldest first.
	StatusLog(ctx context.Context, after uint64, limit int) ([]Status, error)
	// StatusHead returns the Seq of the latest status change.
	StatusHead(ctx context.Context) (uint64, error)

	CRL(ctx context.Context, name string) (CRL, error)
	// CRLs returns all CRLs by name, without their DER.
	CRLs(ctx context.Context) ([]CRL, error)

	Account(ctx context.Context, key []byte) (Account, error)
	AccountByMBUN(ctx context.Context, mbun string) (Account, error)
	TicketSpent(ctx context.Context, hash []byte) (bool, error)
	Guard(ctx context.Context, key []byte) (Guard, error)

	Document(ctx context.Context, kind, name string) (Document, error)
	// Documents returns the documents of one kind, by name.
	Documents(ctx context.Context, kind string) ([]Document, error)

	// Audit returns up to limit entries, from the one with index from. The first entry has index 0.
	Audit(ctx context.Context, from uint64, limit int) ([]AuditRecord, error)
	Counts(ctx context.Context) (Counts, error)
	// CheckIndexes reports each record that is derived from the certificates and the status log and disagrees with
	// them, or is missing: whatever Status, Revoked or a Query would answer from. Writes may go on meanwhile.
	CheckIndexes(ctx context.Context, report func(serial Serial, problem string)) error

	// Prune removes the tickets and guards that expired before cutoff.
	Prune(ctx context.Context, cutoff time.Time) error
	Close() error
}

// Change is one write and its preconditions.
type Change struct {
	// Certificates are added with no revocation. Their serials must be new (ErrSerialTaken).
	Certificates []Certificate
	// Statuses must each carry the Seq that was read (ErrStale). Only their Revocation is written.
	// One may be for a certificate in the same change, which is then never seen as good.
	Statuses []Status
	// CRLs must each name the number that they replace, and exceed it (ErrStale).
	CRLs []CRLWrite
	// Tickets must be unspent (ErrTicketSpent). This is checked before the accounts are.
	Tickets []Ticket
	// Accounts must each carry the Version that was read (ErrStale); with 0 the key must be free
	// (ErrAccountExists). An MBUN belongs to one account (ErrStale), so a rename is a removal and an addition.
	Accounts, RemoveAccounts []Account
	// Guards must each carry the Version that was read, or 0 if there was none (ErrStale).
	Guards, RemoveGuards []Guard
	// Documents must each carry the Version that was read, or 0 if there was none (ErrStale).
	// Unchanged ones are checked in the same way and not written.
	Documents, RemoveDocuments, Unchanged []Document
	// Audit is required when a certificate, status, CRL or account is written.
	Audit []audit.Entry
}

// Validate reports a change that no store may apply.
func (c *Change) Validate() error {
	if len(c.Audit) == 0 && len(c.Certificates)+len(c.Statuses)+len(c.CRLs)+len(c.Accounts)+len(c.RemoveAccounts) > 0 {
		return errors.New("store: a change has no audit entry")
	}
	var keys []string
	add := func(table, key string) {
		if key == "" || len(key) > MaxKey {
			table = ""
		}
		keys = append(keys, table+"/"+key)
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
	for _, v := range c.Tickets {
		add("ticket", string(v.Hash))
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
	for _, guards := range [][]Guard{c.Guards, c.RemoveGuards} {
		for _, v := range guards {
			add("guard", string(v.Key))
		}
	}
	for _, documents := range [][]Document{c.Documents, c.RemoveDocuments} {
		for _, v := range documents {
			add("document/"+v.Kind, v.Name)
		}
	}
	seen := make(map[string]bool, len(keys))
	for _, key := range keys {
		if key[0] == '/' || seen[key] {
			return errors.New("store: a change has an empty, overlong or repeated key")
		}
		seen[key] = true
	}
	return nil
}

// MaxKey is the length of the longest key or name.
const MaxKey = 255

// The errors of a store.
var (
	ErrNotFound      = fault.New(fault.NotFound, "not-found", "no such record")
	ErrStale         = fault.New(fault.Conflict, "changed-meanwhile", "the record was changed by another request").WithHint("try again")
	ErrSerialTaken   = fault.New(fault.Conflict, "serial-taken", "the serial number is in use")
	ErrAccountExists = fault.New(fault.Conflict, "account-exists", "the account exists")
	ErrTicketSpent   = fault.New(fault.Conflict, "ticket-spent", "the ticket has been used")
	ErrUnavailable   = fault.New(fault.Unavailable, "store-unavailable", "the database is unavailable")
)

// Retry runs attempt, which reads and then commits, again while it loses to other writers.
func Retry(attempt func() error) error {
	var err error
	for range 16 {
		if err = attempt(); !errors.Is(err, ErrStale) {
			break
		}
	}
	return err
}
