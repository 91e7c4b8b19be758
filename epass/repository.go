package epass

import (
	"context"
	"crypto"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/audit"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/store/namedkey"
	"github.com/epassca/epassca/internal/token/envelope"
)

// format is the version of every JSON record that this package stores.
const format = 1

func checkFormat(what string, version int) error {
	if version != format {
		return fmt.Errorf("%s has format %d, and this epassca reads format %d", what, version, format)
	}
	return nil
}

var storedRepository = store.DeclareSingle[repositoryRecord](store.Kind{Name: "epass", Only: "repository", Witnessed: true})

// repositoryRecord lists the repository's keys. The last one seals.
type repositoryRecord struct {
	Format int         `json:"format"`
	Keys   []keyRecord `json:"keys"`
	// Secret is an envelope around the root of the hash key and the box key.
	Secret []byte `json:"secret"`
	// SettledAt is the length of the audit log when the latest rotation ended. Earlier backups need a retired key.
	SettledAt uint64 `json:"settled_at,omitempty"`
}

type keyRecord struct {
	envelope.KeyRecord
	// Retired is when the last account left the key.
	Retired   time.Time `json:"retired,omitzero"`
	Destroyed bool      `json:"destroyed,omitempty"`
	// Named is set for a key that an operator made. It stays in the token, and Destroyed only means that it may go.
	Named bool `json:"named,omitempty"`
}

// secretPlace cannot be mistaken for an account's key, which is longer.
var secretPlace = []byte("secret")

func keyName(generation int) string { return fmt.Sprintf("repository-%d", generation) }

// Setup makes the repository's key in the token, and its sealed secret. An init that was interrupted can run it again
// with the same seed on a new store.
func Setup(ctx context.Context, o Options, seed []byte) error {
	doc, err := storedRepository.Get(ctx, o.Store)
	if err != nil {
		return err
	} else if doc.Version != 0 {
		return errors.New("the repository has been set up already") // a new key would lose every account
	}
	var key *envelope.Key
	named := namedkey.From(ctx, namedkey.Repository)
	if named != nil {
		key, err = envelope.Take(o.Token, keyName(1), named.ID, named.Public)
	} else {
		key, err = envelope.Generate(o.Token, keyName(1), o.Config.Repository.Algorithm,
			func(alg hsm.Algorithm, usage hsm.Usage) ([]byte, crypto.PublicKey, error) {
				return ca.SetupKey(o.Token, seed, keyName(1), alg, usage)
			})
	}
	if err != nil {
		return err
	}
	secret, err := key.Seal(secretPlace, nil, holderapi.Random(holderapi.HashSize))
	if err != nil {
		return err
	}
	record := repositoryRecord{Format: format, Keys: []keyRecord{{KeyRecord: key.KeyRecord, Named: named != nil}}, Secret: secret}
	return o.Store.Write(ctx, &store.Edit{
		Documents: []store.Document{doc.With(record)}, Audit: []audit.Entry{addKeyEntry(ctx, o.CA.Now(), key)},
	})
}

func addKeyEntry(ctx context.Context, now time.Time, key *envelope.Key) audit.Entry {
	return audit.New(ctx, now, "repository.add-key",
		audit.Detail{"name": key.Name, "algorithm": key.Algorithm, "sha256": audit.Digest(key.PublicKey)})
}

// repository holds the keys that keep a copy of the database useless.
type repository struct {
	store   store.Store
	token   *hsm.Token
	hashKey []byte
	// boxes encrypt what is read too often to go through the token, and is of no use in guessing.
	boxes cipher.AEAD

	// keys is replaced, never changed, and only under reloading.
	keys      atomic.Pointer[keySet]
	reloading sync.Mutex
	// missing is set while the store names a key that the token lacks.
	missing atomic.Pointer[fault.Error]
	// arranging lets this node prepare one change to the list of keys at a time.
	arranging sync.Mutex
}

func loadRepository(ctx context.Context, db store.Store) (store.Row[repositoryRecord], error) {
	row, err := storedRepository.Get(ctx, db)
	if err != nil {
		return row, err
	} else if len(row.Record.Keys) == 0 {
		return row, errors.New("the database has no epass repository")
	}
	return row, checkFormat("the epass repository", row.Record.Format)
}

func openRepository(ctx context.Context, db store.Store, token *hsm.Token) (*repository, error) {
	r := &repository{store: db, token: token}
	keys, err := r.findKeys(ctx)
	if err != nil {
		return nil, err
	}
	secret, err := keys.openSecret()
	if err != nil {
		return nil, err
	}
	r.hashKey = holderapi.Expand(secret, "epassca hash key v1")
	if r.boxes, err = chacha20poly1305.NewX(holderapi.Expand(secret, "epassca box key v1")); err != nil {
		return nil, err
	}
	return r, r.adopt(keys)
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
	nonce := holderapi.Random(r.boxes.NonceSize())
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
