// Package backup writes and reads backups: a store's records and the configuration, signed by one key in the token
// and encrypted, in the age format, to another. See docs/backup.md.
package backup

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"io"
	"strconv"
	"time"

	"filippo.io/age"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/pki/signing"
	"github.com/epassca/epassca/internal/store"
)

const (
	// format is the version of the stream, and recordFormat that of the records that this package stores.
	format       = 2
	recordFormat = 1
)

// Source is an appliance to be backed up.
type Source struct {
	Config *config.Config
	Store  store.Store
	Token  *hsm.Token
	Now    func() time.Time
}

// Summary describes a backup. Everything that was acknowledged before Time is in it.
type Summary struct {
	Time time.Time `json:"time"`
	store.Counts
	// SHA256 is that of the file.
	SHA256 string `json:"sha256"`
}

var storedLatest = store.DeclareSingle[latestRecord](store.Kind{Name: "backup", Only: "latest"})

type latestRecord struct {
	Format int `json:"format"`
	Summary
}

// Latest describes the newest backup that was written to its end. Its Time is zero if there is none.
func Latest(ctx context.Context, s store.Reader) (Summary, error) {
	row, err := storedLatest.Get(ctx, s)
	return row.Record.Summary, err
}

// Extent returns the function that tells how many audit entries the latest backup holds, or 0 if there is none.
func Extent(s store.Reader) func(context.Context) (uint64, error) {
	return func(ctx context.Context) (uint64, error) {
		latest, err := Latest(ctx, s)
		return latest.AuditEntries, err
	}
}

// statement is what is signed for a stream. It is no DER, so the signature is good for nothing else.
func statement(stream hash.Hash) []byte { return stream.Sum([]byte("epassca backup\x00")) }

// Write writes a backup to w, and then notes it in the store and the audit log.
func (s Source) Write(ctx context.Context, w io.Writer) error {
	k, err := s.keys(ctx)
	if err != nil {
		return err
	}
	text, err := config.ReadTOML(s.Config.Path(config.FileName))
	if err != nil {
		return err
	}
	// It may have been edited since the daemon started, and restore would refuse it.
	if _, err := config.Parse(s.Config.Path("."), text); err != nil {
		return err
	}
	summary, file := Summary{Time: s.Now()}, sha256.New()
	var out *stream
	for record, err := range s.Store.Export(ctx) {
		if err != nil {
			return err
		}
		// Nothing is sent before the snapshot exists, so that a failure to take it reaches the client in words.
		if counts, first := record.(store.Counts); first {
			summary.Counts = counts
			if out, err = begin(io.MultiWriter(w, file), k, frame{kindHeader, fields{Number: format, Time: summary.Time}, []byte(text)}); err != nil {
				return err
			}
		}
		fr, err := frameOf(record)
		if err == nil {
			err = fr.write(out)
		}
		if err != nil {
			return err
		}
	}
	if err := out.end(k); err != nil {
		return err
	}
	summary.SHA256 = hex.EncodeToString(file.Sum(nil))
	return Note(ctx, s.Store, summary, audit.New(ctx, s.Now(), "backup.create",
		audit.Detail{"sha256": summary.SHA256, "audit_entries": strconv.FormatUint(summary.AuditEntries, 10)}))
}

// Note records that a backup exists, for Latest, together with an audit entry.
func Note(ctx context.Context, s store.Store, summary Summary, entry audit.Entry) error {
	return store.Retry(func() error {
		doc, err := storedLatest.Get(ctx, s)
		if err != nil {
			return err
		}
		latest := doc.Record
		if summary.AuditEntries >= latest.AuditEntries {
			latest = latestRecord{recordFormat, summary}
		}
		return s.Write(ctx, &store.Edit{Documents: []store.Document{doc.With(latest)}, Audit: []audit.Entry{entry}})
	})
}

// stream hashes and encrypts frames.
type stream struct {
	io.Writer
	sum    hash.Hash
	sealed io.WriteCloser
}

func begin(w io.Writer, k keys, header frame) (*stream, error) {
	sealed, err := age.Encrypt(w, k)
	if err != nil {
		return nil, err
	}
	s := &stream{sum: sha256.New(), sealed: sealed}
	s.Writer = io.MultiWriter(sealed, s.sum)
	return s, header.write(s)
}

func (s *stream) end(k keys) error {
	if err := (frame{kind: kindEnd}).write(s); err != nil {
		return err
	}
	signature, err := signing.Signature(k.signing, statement(s.sum))
	if err != nil {
		return err
	}
	if _, err := s.sealed.Write(signature); err != nil {
		return err
	}
	return s.sealed.Close()
}
