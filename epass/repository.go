package epass

import (
	"context"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/wire"
)

const (
	kindEpass      = "epass"
	nameRepository = "repository"
	// format is the version of every JSON record that this package stores.
	format = 1
)

func checkFormat(what string, version int) error {
	if version != format {
		return fmt.Errorf("%s has format %d, and this epassca reads format %d", what, version, format)
	}
	return nil
}

// repositoryRecord lists the repository's keys. The last one seals.
type repositoryRecord struct {
	Format int         `json:"format"`
	Keys   []keyRecord `json:"keys"`
	// Secret is an envelope around the root of the hash key and the box key.
	Secret []byte `json:"secret"`
}

// secretPlace cannot be mistaken for an account's key, which is longer.
var secretPlace = []byte("secret")

// Setup makes the repository's key in the token, and its sealed secret. An init that was interrupted can run it again
// with the same seed on a new store.
func Setup(ctx context.Context, o Options, seed []byte) error {
	doc, err := store.Load(ctx, o.Store, kindEpass, nameRepository, new(repositoryRecord))
	if err != nil {
		return err
	} else if doc.Version != 0 {
		return errors.New("the repository has been set up already") // a new key would lose every account
	}
	r := keyRecord{Name: "repository-1", Algorithm: algorithmHPKE}
	id, pub, err := ca.SetupKey(o.Token, seed, r.Name, hsm.P256, hsm.Derive)
	if err != nil {
		return err
	}
	r.ID = id
	if r.PublicKey, err = x509.MarshalPKIXPublicKey(pub); err != nil {
		return err
	}
	key, err := r.find(o.Token)
	if err != nil {
		return err
	}
	secret, err := key.seal(secretPlace, nil, wire.Random(wire.HashSize))
	if err != nil {
		return err
	}
	return o.Store.Commit(ctx, &store.Change{
		Documents: []store.Document{doc.With(repositoryRecord{Format: format, Keys: []keyRecord{r}, Secret: secret})},
		Audit: []audit.Entry{
			audit.New(ctx, o.CA.Now(), "repository.add-key", audit.Detail{"name": r.Name, "sha256": audit.Digest(r.PublicKey)}),
		},
	})
}

// repository holds the keys that keep a copy of the database useless. It does not change once it is open.
type repository struct {
	keys    []*repositoryKey
	hashKey []byte
	// boxes encrypt what is read too often to go through the token, and is of no use in guessing.
	boxes cipher.AEAD
	// decoy is opened in place of an account that does not exist, so that both take as long.
	decoy store.Account
}

func openRepository(ctx context.Context, db store.Store, token *hsm.Token) (*repository, error) {
	var record repositoryRecord
	doc, err := store.Load(ctx, db, kindEpass, nameRepository, &record)
	if err != nil {
		return nil, err
	} else if doc.Version == 0 {
		return nil, errors.New("the database has no epass repository")
	}
	if err := checkFormat("the epass repository", record.Format); err != nil {
		return nil, err
	}
	r := &repository{}
	for _, k := range record.Keys {
		key, err := k.find(token)
		if err != nil {
			return nil, err
		}
		r.keys = append(r.keys, key)
	}
	e, err := parseEnvelope(record.Secret)
	if err != nil {
		return nil, err
	}
	secret, err := r.open(secretPlace, e)
	if err != nil {
		return nil, err
	}
	r.hashKey = wire.Expand(secret, "epassca hash key v1")
	if r.boxes, err = chacha20poly1305.NewX(wire.Expand(secret, "epassca box key v1")); err != nil {
		return nil, err
	}
	r.decoy, err = r.sealAccount(decoyAccount())
	return r, err
}

func (r *repository) seal(place, label, plaintext []byte) ([]byte, error) {
	return r.keys[len(r.keys)-1].seal(place, label, plaintext)
}

func (r *repository) open(place []byte, e envelope) ([]byte, error) {
	for _, key := range r.keys {
		if key.Name == e.key && key.Algorithm == e.algorithm {
			return key.open(place, e)
		}
	}
	return nil, fmt.Errorf("a record is sealed to %q with %q, and the repository has no such key", e.key, e.algorithm)
}

// hash is a keyed hash. Each use has a purpose of its own.
func (r *repository) hash(purpose string, data []byte) []byte {
	mac := hmac.New(sha256.New, r.hashKey)
	mac.Write([]byte(purpose + "\x00"))
	mac.Write(data)
	return mac.Sum(nil)
}

// box encrypts v's JSON for one place: a format byte, a nonce and the ciphertext.
func (r *repository) box(place []byte, v any) []byte {
	plaintext, err := json.Marshal(v)
	if err != nil {
		panic(err) // v's type cannot be encoded
	}
	nonce := wire.Random(r.boxes.NonceSize())
	return r.boxes.Seal(append([]byte{format}, nonce...), nonce, plaintext, place)
}

func (r *repository) unbox(place, box []byte, v any) error {
	start := 1 + r.boxes.NonceSize()
	if len(box) < start {
		return errors.New("an encrypted record is cut short")
	}
	if err := checkFormat("an encrypted record", int(box[0])); err != nil {
		return err
	}
	plaintext, err := r.boxes.Open(nil, box[1:start], box[start:], place)
	if err != nil {
		return fmt.Errorf("an encrypted record is damaged: %w", err)
	}
	return json.Unmarshal(plaintext, v)
}
