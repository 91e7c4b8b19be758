package store

import (
	"context"
	"iter"

	"github.com/epassca/epassca/internal/base/fault"
)

// Copier is the part of a Store that works on all its records at once.
type Copier interface {
	// Export yields every record of one durable snapshot, in bounded memory, and ends at the first error. Commits go
	// on however slowly the records are taken.
	//
	// The order is the same in every store: Counts; each Document by kind and name; each Certificate in the order
	// of issue; each Status of the status log; each CRL by name; each Account, Ticket and Guard by key, of the
	// guards first those that expire; each AuditRecord.
	Export(ctx context.Context) iter.Seq2[Record, error]
	// Import fills an empty store (ErrNotEmpty) that nobody else uses with what Export yielded, so that it exports
	// the same. It is not atomic: after an error the store is to be thrown away.
	Import(ctx context.Context, records iter.Seq2[Record, error]) error
	// Accounts returns up to limit accounts whose keys are above after, by key.
	Accounts(ctx context.Context, after []byte, limit int) ([]Account, error)
}

// Record is a Counts, Document, Certificate, Status, CRL, Account, Ticket, Guard or AuditRecord.
type Record interface{ record() }

func (Counts) record()      {}
func (Document) record()    {}
func (Certificate) record() {}
func (Status) record()      {}
func (CRL) record()         {}
func (Account) record()     {}
func (Ticket) record()      {}
func (Guard) record()       {}
func (AuditRecord) record() {}

// The errors of Import.
var (
	ErrNotEmpty   = fault.New(fault.Conflict, "database-not-empty", "the database already holds records")
	ErrIncomplete = fault.New(fault.Invalid, "copy-incomplete", "the records copied do not add up to their totals")
)
