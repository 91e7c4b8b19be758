package holderapi

import (
	"crypto/hkdf"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"slices"

	"github.com/epassca/epassca/internal/base/fault"
)

// The sizes and bounds of key derivation. The upper bound keeps a hostile server from stalling a client.
const (
	HashSize      = sha256.Size
	SaltSize      = 16
	KDFAlgorithm  = "PBKDF2-SHA256"
	MinIterations = 600_000
	MaxIterations = 10_000_000
)

// KDF says how a password or a set of answers is stretched.
type KDF struct {
	Algorithm  string `json:"algorithm"`
	Iterations int    `json:"iterations"`
	Salt       Bytes  `json:"salt"`
}

// Random returns n random bytes.
func Random(n int) Bytes {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// NewKDF returns the parameters that every client chooses, with a new salt.
func NewKDF() KDF { return KDFWith(Random(SaltSize)) }

// KDFWith is NewKDF with a given salt.
func KDFWith(salt []byte) KDF {
	return KDF{Algorithm: KDFAlgorithm, Iterations: MinIterations, Salt: salt}
}

// Check refuses weak and absurd parameters.
func (k KDF) Check() error {
	if k.Algorithm != KDFAlgorithm || k.Iterations < MinIterations || k.Iterations > MaxIterations || len(k.Salt) != SaltSize {
		return fault.New(fault.Invalid, "bad-kdf",
			"key derivation by %.40q with %d iterations and %d bytes of salt is refused: it must be %s with %d to %d and %d",
			k.Algorithm, k.Iterations, len(k.Salt), KDFAlgorithm, MinIterations, MaxIterations, SaltSize)
	}
	return nil
}

// A Stretcher turns a secret into 32 bytes, slowly. Everything but a test uses PBKDF2.
type Stretcher func(secret string, salt []byte, iterations int) ([]byte, error)

// PBKDF2 is the protocol's Stretcher.
var PBKDF2 Stretcher = func(secret string, salt []byte, iterations int) ([]byte, error) {
	return pbkdf2.Key(sha256.New, secret, salt, iterations, HashSize)
}

// Keys are the two halves of a stretched password. The CA sees Proof, from which Wallet does not follow.
type Keys struct{ Proof, Wallet Bytes }

// Password derives an account's keys. The user joins the salt, so that a server which gave everyone the same salt
// would still have to attack each password alone.
func (stretch Stretcher) Password(user Bytes, password string, k KDF) (Keys, error) {
	password, err := NormalizePassword(password)
	if err := first(err, k.Check()); err != nil {
		return Keys{}, err
	}
	master, err := stretch(password, slices.Concat(k.Salt, user), k.Iterations)
	if err != nil {
		return Keys{}, err
	}
	return Keys{Proof: Expand(master, "epassca login proof v1"), Wallet: Expand(master, "epassca wallet key v1")}, nil
}

// Answers derives the proof of five answers as a whole. They map question ids to answer ids.
func (stretch Stretcher) Answers(answers map[string]string, k KDF) (Bytes, error) {
	text, err := answersText(answers)
	if err := first(err, k.Check()); err != nil {
		return nil, err
	}
	master, err := stretch(text, k.Salt, k.Iterations)
	if err != nil {
		return nil, err
	}
	return Expand(master, "epassca answers proof v1"), nil
}

// Expand is HKDF-SHA-256 (RFC 5869) with no salt and 32 bytes of output.
func Expand(secret []byte, info string) Bytes {
	key, err := hkdf.Key(sha256.New, secret, nil, info, HashSize)
	if err != nil {
		panic(err) // only for a length or a hash that is not allowed
	}
	return key
}
