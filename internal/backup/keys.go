package backup

import (
	"context"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"filippo.io/age"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/namedkey"
	"github.com/epassca/epassca/internal/token/envelope"
)

const (
	keyName = "backup"
	// stanzaType names the age stanza whose argument is the key's id and whose body is an envelope.
	stanzaType = "epassca-token"
	idSize     = 16
)

var filePlace = []byte("backup file key")

var storedKeys = store.DeclareSingle[keysRecord](store.Kind{Name: "backup", Only: "keys"})

// keysRecord names the key that backups are sealed to. It is never rotated, so that every backup goes on opening.
type keysRecord struct {
	Format int                `json:"format"`
	Key    envelope.KeyRecord `json:"key"`
}

// signingID follows from the sealing key's id, so that a forged file cannot name a signer of its own choice.
func signingID(id []byte) []byte {
	sum := sha256.Sum256(slices.Concat([]byte("epassca backup signing key\x00"), id))
	return sum[:idSize]
}

// signerID returns the id of the key that signs. One that the operator named comes from the configuration or the
// command line, which neither a file nor a writer of the database can choose.
func signerID(named, sealing []byte) []byte {
	if len(named) > 0 {
		return named
	}
	return signingID(sealing)
}

func (s Source) namedSigner() []byte {
	id, _ := hex.DecodeString(s.Config.Token.BackupSigningKeyID) // the configuration has checked it
	return id
}

// Setup makes those of the backups' two keys that the operator has not named. That is done at init, so that the first
// copy of the token has them. Run again with the same seed, it replaces what it made before.
func Setup(ctx context.Context, s Source, seed []byte) error {
	sum := sha256.Sum256(slices.Concat([]byte("epassca backup key\x00"), seed))
	id := sum[:idSize]
	err := errors.Join(s.Token.DestroyKey(id), s.Token.DestroyKey(signingID(id)))
	if err != nil {
		return err
	}
	var key *envelope.Key
	if named := namedkey.From(ctx, namedkey.Backup); named != nil {
		key, err = envelope.Take(s.Token, keyName, named.ID, named.Public)
	} else {
		key, err = envelope.Generate(s.Token, keyName, s.Config.Repository.Algorithm,
			func(alg hsm.Algorithm, usage hsm.Usage) ([]byte, crypto.PublicKey, error) {
				pub, err := s.Token.GenerateKey(id, "epassca backup", alg, usage)
				return id, pub, err
			})
	}
	if err != nil {
		return err
	}
	s.Token.Release(key.ID)
	if len(s.namedSigner()) == 0 {
		if _, err := s.Token.GenerateKey(signingID(id), "epassca backup-signing", s.Config.CA.IssuingAlgorithm, hsm.Sign); err != nil {
			return err
		}
	}
	return s.Store.Write(ctx, &store.Edit{
		Documents: []store.Document{storedKeys.New().With(keysRecord{recordFormat, key.KeyRecord})},
		Audit: []audit.Entry{
			audit.New(ctx, s.Now(), "backup.add-key", audit.Detail{"algorithm": key.Algorithm, "sha256": audit.Digest(key.PublicKey)}),
		},
	})
}

// keys is an age recipient, and the key that signs what is encrypted to it.
type keys struct {
	sealing *envelope.Key
	signing crypto.Signer
}

// findKeys has the token prove both keys: a public half alone can be put there without the PIN.
func findKeys(token *hsm.Token, r envelope.KeyRecord, namedSigner []byte) (k keys, err error) {
	if k.sealing, err = r.Find(token); err != nil {
		return k, err
	}
	id := signerID(namedSigner, r.ID)
	pub, err := token.PublicKey(id)
	if err == nil {
		k.signing, err = token.Signer(id, pub)
	}
	if errors.Is(err, hsm.ErrKeyNotFound) {
		err = fault.As(err).WithHint("if init was given that key, name it: with --backup-signing-key for a restore, and otherwise as token.backup_signing_key_id")
	}
	if err != nil {
		return k, fmt.Errorf("the key that signs backups: %w", err)
	}
	return k, nil
}

func (s Source) keys(ctx context.Context) (keys, error) {
	row, err := storedKeys.Get(ctx, s.Store)
	if err != nil {
		return keys{}, err
	} else if row.Record.Format != recordFormat {
		return keys{}, fault.New(fault.Conflict, "no-backup-key", "the database names no backup key that this epassca can use")
	}
	return findKeys(s.Token, row.Record.Key, s.namedSigner())
}

// Lend calls use with the backups' keys, and then lets them go. They are the only keys that are never replaced and
// that every saved copy of the token has, so the records are authenticated under them too.
func (s Source) Lend(ctx context.Context, use func(sealing *envelope.Key, signing crypto.Signer) error) error {
	k, err := s.keys(ctx)
	if err != nil {
		return err
	}
	defer s.Token.Release(signerID(s.namedSigner(), k.sealing.ID))
	defer s.Token.Release(k.sealing.ID)
	return use(k.sealing, k.signing)
}

// CheckKeys fails unless the token holds the backups' keys.
func (s Source) CheckKeys(ctx context.Context) error {
	_, err := s.keys(ctx)
	return err
}

// Wrap implements age.Recipient.
func (k keys) Wrap(fileKey []byte) ([]*age.Stanza, error) {
	body, err := k.sealing.Seal(filePlace, nil, fileKey)
	return []*age.Stanza{{Type: stanzaType, Args: []string{hex.EncodeToString(k.sealing.ID)}, Body: body}}, err
}
