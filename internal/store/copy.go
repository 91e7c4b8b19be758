package store

import (
	"encoding/hex"
	"fmt"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
)

// Record is a Counts, Document, Certificate, Status, CRL, Account or AuditRecord.
type Record interface{ record() }

func (Counts) record()      {}
func (Document) record()    {}
func (Certificate) record() {}
func (Status) record()      {}
func (CRL) record()         {}
func (Account) record()     {}
func (AuditRecord) record() {}

// The errors of Import.
var (
	ErrNotEmpty   = fault.New(fault.Conflict, "database-not-empty", "the database already holds records")
	ErrIncomplete = fault.New(fault.Invalid, "copy-incomplete", "the records copied do not add up to their totals")
)

// Importable refuses a record that is of no type above, or a document of no declared kind.
func Importable(r Record) error {
	switch r := r.(type) {
	case Counts, Certificate, Status, CRL, Account, AuditRecord:
		return nil
	case Document:
		_, err := KindOf(r)
		return err
	}
	return UnknownKind(fmt.Sprintf("%T", r))
}

// Format1Ticket returns a spent ticket, which format 1 kept apart, as a document.
func Format1Ticket(hash []byte, expires time.Time) Document {
	return Document{Kind: "ticket", Name: hex.EncodeToString(hash), Version: NewVersion(), Expires: expires, Value: []byte{}}
}

// Format1Guard does the same for a guard. Those that expired were the daemon's probes, and the others are lockouts.
func Format1Guard(key []byte, expires time.Time, value []byte) Document {
	d := Document{Kind: "guard", Name: hex.EncodeToString(key), Version: NewVersion(), Expires: expires, Value: value}
	if !expires.IsZero() {
		d.Kind = "probe"
	}
	return d
}
