package holderapi

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"

	"github.com/epassca/epassca/internal/base/fault"
)

// A wallet is a version byte, a 12-byte nonce, and the PKCS#8 key under AES-256-GCM.
const (
	walletVersion = 1
	walletLabel   = "epassca wallet v1"
	minWallet     = 64
	maxWallet     = 512
)

func checkWallet(wallet Bytes) error {
	if len(wallet) < minWallet || len(wallet) > maxWallet {
		return Malformed("wallet must be from %d to %d bytes, not %d", minWallet, maxWallet, len(wallet))
	}
	return nil
}

func (k Keys) cipher() (cipher.AEAD, error) {
	block, err := aes.NewCipher(k.Wallet)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// Seal returns a wallet that holds key.
func (k Keys) Seal(key *ecdsa.PrivateKey) (Bytes, error) {
	aead, err := k.cipher()
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return aead.Seal([]byte{walletVersion}, nil, der, []byte(walletLabel)), nil
}

// Open returns the key in a wallet.
func (k Keys) Open(wallet Bytes) (*ecdsa.PrivateKey, error) {
	aead, err := k.cipher()
	if err != nil {
		return nil, err
	}
	if len(wallet) > 0 && wallet[0] > walletVersion {
		return nil, fault.New(fault.Invalid, "bad-wallet", "the wallet has version %d, which is newer than this client", wallet[0])
	}
	damaged := fault.New(fault.Invalid, "bad-wallet", "the wallet is damaged").WithHint("recover the account to get a new one")
	if len(wallet) == 0 || wallet[0] != walletVersion {
		return nil, damaged
	}
	der, err := aead.Open(nil, nil, wallet[1:], []byte(walletLabel))
	if err != nil {
		return nil, damaged
	}
	parsed, _ := x509.ParsePKCS8PrivateKey(der) // nil on any error
	key, ok := parsed.(*ecdsa.PrivateKey)
	if !ok || key.Curve != elliptic.P256() {
		return nil, damaged
	}
	return key, nil
}

// NewKey makes a holder's key and its wallet.
func (k Keys) NewKey() (*ecdsa.PrivateKey, NewKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, NewKey{}, err
	}
	point, pointErr := key.PublicKey.Bytes()
	wallet, err := k.Seal(key)
	return key, NewKey{PublicKey: point, Wallet: wallet}, first(pointErr, err)
}
