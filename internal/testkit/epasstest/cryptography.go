package epasstest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/hpke"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"testing"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/testkit/catest"
)

// sealedSize is about that of an account's plaintext.
const sealedSize = 560

// RegistrationCryptography returns a function that does the server's public-key work for one registration and
// nothing else: it verifies the ticket and the proof of key, has the token sign, verifies that signature, and seals
// an account. It makes a key in token, and is safe for concurrent use.
func RegistrationCryptography(t testing.TB, token *hsm.Token) func() error {
	t.Helper()
	id := holderapi.Random(16)
	pub, err := token.GenerateKey(id, "benchmark", hsm.P256, hsm.Sign)
	catest.Must(t, err)
	issuer, err := token.Signer(id, pub)
	catest.Must(t, err)

	account := holderapi.Random(sealedSize)
	digest := sha256.Sum256(account)
	program, holder := newKey(), newKey()
	ticket, proof := must(ecdsa.SignASN1(rand.Reader, program, digest[:])), must(ecdsa.SignASN1(rand.Reader, holder, digest[:]))
	repository := must(hpke.NewDHKEMPublicKey(must(newKey().PublicKey.ECDH())))
	return func() error {
		if !ecdsa.VerifyASN1(&program.PublicKey, digest[:], ticket) || !ecdsa.VerifyASN1(&holder.PublicKey, digest[:], proof) {
			return errors.New("a prepared signature does not verify")
		}
		// The token layer verifies every signature that it returns.
		if _, err := issuer.Sign(rand.Reader, digest[:], crypto.SHA256); err != nil {
			return err
		}
		_, err := hpke.Seal(repository, hpke.HKDFSHA256(), hpke.AES256GCM(), id, account)
		return err
	}
}
