package backup

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"io"
	"iter"

	"filippo.io/age"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/signing"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/token/envelope"
)

const (
	intro = "age-encryption.org/v1\n"
	// maxAgeHeader and maxSignature are several times what we write.
	maxAgeHeader = 16 << 10
	maxSignature = 4 << 10
)

// The refusals of a file.
var (
	ErrNotBackup = fault.New(fault.Invalid, "not-a-backup", "the file is not an epassca backup").
			WithHint("give the file that 'epassca backup' wrote, byte for byte")
	ErrDamaged = fault.New(fault.Invalid, "backup-damaged", "the backup is cut short, damaged or altered").
			WithHint("use another copy of it, or an earlier backup")
	ErrForged = fault.New(fault.Denied, "backup-forged", "the backup was not signed by this token's backup key").
			WithHint("give --backup-signing-key only if init was given that key, and then name the same one")
	ErrWrongToken = fault.New(fault.NotFound, "wrong-token", "the token does not hold the key that this backup is sealed to").
			WithHint("use the token of the appliance that made the backup, or a copy of it")
)

// File is a backup whose every byte has been verified.
type File struct {
	Summary
	// Config is the text of the configuration.
	Config string
	// Tagged is unset for a backup from before records were authenticated.
	Tagged bool

	data   io.ReaderAt
	token  *hsm.Token
	keys   keys
	signer []byte
}

func whole(data io.ReaderAt) io.Reader { return io.NewSectionReader(data, 0, 1<<62) }

// Recognise refuses, without a token, what cannot be a backup.
func Recognise(data io.ReaderAt) error {
	start := make([]byte, len(intro))
	if _, err := io.ReadFull(whole(data), start); err != nil || string(start) != intro {
		return ErrNotBackup
	}
	if _, err := age.ExtractHeader(io.LimitReader(whole(data), maxAgeHeader)); err != nil {
		return ErrDamaged // age's error would quote the file
	}
	return nil
}

// Open reads all of a backup and checks its signature. No record is decoded before that.
// signer is the id of the signing key if the operator named that at init, and otherwise nil.
func Open(ctx context.Context, data io.ReaderAt, token *hsm.Token, signer []byte) (*File, error) {
	if err := Recognise(data); err != nil {
		return nil, err
	}
	f := &File{data: data, token: token, signer: signer}
	var header, counts frame
	var err error
	if f.SHA256, err = f.read(ctx, false, nil); err != nil {
		return nil, err
	}
	_, err = f.read(ctx, true, func(fr frame) bool {
		header, counts = counts, fr
		return header.kind == 0
	})
	switch {
	case err != nil:
		return nil, err
	case header.fields.Number > format:
		return nil, store.TooNew("the backup", int(min(header.fields.Number, 1<<30)), format)
	case header.kind != kindHeader || counts.kind != kindCounts:
		return nil, ErrDamaged
	}
	record, err := counts.record()
	f.Counts, _ = record.(store.Counts)
	f.Time, f.Config, f.Tagged = header.fields.Time, string(header.body), header.fields.Number > 1
	return f, err
}

// Records reads the file again. It ends with an error if the file is no longer the one that was verified.
func (f *File) Records(ctx context.Context) iter.Seq2[store.Record, error] {
	return func(yield func(store.Record, error) bool) {
		stopped := false
		sum, err := f.read(ctx, true, func(fr frame) bool {
			if fr.kind == kindHeader {
				stopped = string(fr.body) != f.Config
				if stopped {
					yield(nil, ErrDamaged)
				}
				return !stopped
			}
			record, err := fr.record()
			stopped = !yield(record, err) || err != nil
			return !stopped
		})
		if err == nil && sum != f.SHA256 {
			err = ErrDamaged
		}
		if err != nil && !stopped {
			yield(nil, err)
		}
	}
}

// read returns the file's digest once its signature has verified, and "" if visit, which goes with decode, stops it.
func (f *File) read(ctx context.Context, decode bool, visit func(frame) bool) (string, error) {
	file, sum := sha256.New(), sha256.New()
	plain, err := age.Decrypt(io.TeeReader(whole(f.data), file), identity{f})
	if refusal := fault.As(err); refusal != nil {
		return "", refusal
	} else if err != nil {
		return "", ErrDamaged.WithCause(err)
	}
	for hashed := io.TeeReader(plain, sum); ; {
		fr, err := readFrame(hashed, decode)
		if err != nil {
			return "", ErrDamaged.WithCause(err)
		}
		if fr.kind == kindEnd {
			break
		}
		if ctx.Err() != nil || (decode && !visit(fr)) {
			return "", ctx.Err()
		}
	}
	signature, err := io.ReadAll(io.LimitReader(plain, maxSignature))
	if err != nil {
		return "", ErrDamaged.WithCause(err)
	}
	if signing.Verify(f.keys.signing.Public(), statement(sum), signature) != nil {
		return "", ErrForged
	}
	return hex.EncodeToString(file.Sum(nil)), nil
}

// identity is the age identity of whichever key in the token the file names.
type identity struct{ file *File }

func (i identity) Unwrap(stanzas []*age.Stanza) ([]byte, error) {
	if len(stanzas) != 1 || stanzas[0].Type != stanzaType || len(stanzas[0].Args) != 1 {
		return nil, ErrNotBackup
	}
	id, idErr := hex.DecodeString(stanzas[0].Args[0])
	e, err := envelope.Parse(stanzas[0].Body)
	if err = errors.Join(idErr, err); err != nil {
		return nil, err
	}
	pub, err := i.file.token.PublicKey(id)
	if errors.Is(err, hsm.ErrKeyNotFound) {
		return nil, ErrWrongToken
	} else if err != nil {
		return nil, err
	}
	r := envelope.KeyRecord{Name: keyName, Algorithm: e.Algorithm, ID: id}
	if r.PublicKey, err = x509.MarshalPKIXPublicKey(pub); err != nil {
		return nil, err
	}
	if i.file.keys, err = findKeys(i.file.token, r, i.file.signer); err != nil {
		return nil, err
	}
	return i.file.keys.sealing.Open(filePlace, e)
}
