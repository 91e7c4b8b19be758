// Package epasstest runs an epass service in the test's process, and prepares requests for any service without the
// cost of stretching passwords.
package epasstest

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// Stretch stands in for PBKDF2. A server cannot tell, since it sees only the result.
var Stretch holderapi.Stretcher = func(secret string, salt []byte, iterations int) ([]byte, error) {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %x %d", secret, salt, iterations))
	return sum[:], nil
}

// must is for steps that fail only if the test gave a malformed value.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Request is a POST that is ready to be sent, any number of times.
type Request struct {
	Path string
	Body []byte
	// Signature goes in the header holderapi.SignatureHeader, unless it is empty.
	Signature string
	// Signs and Current are for holderapi.ProtocolHeader and holderapi.CurrentSignatureHeader. Without them, it is a
	// request of the first release.
	Signs   bool
	Current string
}

// Modern returns the request as a client that signs its changes would send it, if it takes no signature.
func (r Request) Modern() Request {
	r.Signs = true
	return r
}

// SignedBy returns the request with the signature of the account's current key, for the state that a login gave.
func (r Request) SignedBy(key *ecdsa.PrivateKey, state holderapi.Bytes) Request {
	r.Current = must(holderapi.SignChange(key, state, r.Path, r.Body))
	return r.Modern()
}

// NewRequest encodes v, and signs it unless key is nil.
func NewRequest(path string, v any, key *ecdsa.PrivateKey) Request {
	r := Request{Path: path, Body: must(json.Marshal(v))}
	if key != nil {
		r.Signature = must(holderapi.SignRequest(key, path, r.Body))
	}
	return r
}

// HTTP returns the request for the service at base.
func (r Request) HTTP(base string) *http.Request {
	req := must(http.NewRequest(http.MethodPost, base+r.Path, bytes.NewReader(r.Body)))
	req.Header.Set("Content-Type", "application/json")
	if r.Signature != "" {
		req.Header.Set(holderapi.SignatureHeader, r.Signature)
	}
	if r.Signs {
		req.Header.Set(holderapi.ProtocolHeader, holderapi.Protocol)
	}
	if r.Current != "" {
		req.Header.Set(holderapi.CurrentSignatureHeader, r.Current)
	}
	return req
}

// Holder is what a holder knows at one time. A request that changes it comes with the Holder that follows.
type Holder struct {
	User    holderapi.Bytes
	KDF     holderapi.KDF
	Keys    holderapi.Keys
	Key     *ecdsa.PrivateKey
	NewKey  holderapi.NewKey
	Code    holderapi.Bytes
	Answers *holderapi.Answers
}

// NewHolder returns someone with a random password and recovery code, who has not registered yet.
func NewHolder(username string) Holder {
	return Holder{User: must(holderapi.User(username))}.withPassword().withKey().withCode()
}

func (h Holder) withPassword() Holder {
	h.KDF, h.Keys = holderapi.NewKDF(), holderapi.Keys{Proof: holderapi.Random(holderapi.HashSize), Wallet: holderapi.Random(holderapi.HashSize)}
	return h
}

func (h Holder) withKey() Holder {
	key, newKey, err := h.Keys.NewKey()
	h.Key, h.NewKey = must(key, err), newKey
	return h
}

func (h Holder) withCode() Holder {
	h.Code = must(holderapi.CodeProof(holderapi.NewCode()))
	return h
}

// SampleAnswers returns the nth answer to each of the first five questions.
func SampleAnswers(n int) map[string]string {
	answers := map[string]string{}
	for _, q := range holderapi.Questions()[:holderapi.QuestionCount] {
		answers[q.ID] = q.Answers[n].ID
	}
	return answers
}

// WithAnswers returns the holder with new answers.
func (h Holder) WithAnswers() Holder {
	h.Answers = &holderapi.Answers{Questions: slices.Sorted(maps.Keys(SampleAnswers(0))), KDF: holderapi.NewKDF(), Proof: holderapi.Random(holderapi.HashSize)}
	return h
}

// Registration returns the body of Register.
func (h Holder) Registration(ticket string) holderapi.RegisterRequest {
	return holderapi.RegisterRequest{Ticket: ticket, User: h.User, Password: h.password(), NewKey: h.NewKey, CodeProof: h.Code, Answers: h.Answers}
}

func (h Holder) password() holderapi.Password {
	return holderapi.Password{KDF: h.KDF, Proof: h.Keys.Proof}
}
func (h Holder) login() holderapi.LoginRequest {
	return holderapi.LoginRequest{User: h.User, Proof: h.Keys.Proof}
}

// Register prepares a registration.
func (h Holder) Register(ticket string) Request {
	return NewRequest(holderapi.PathRegister, h.Registration(ticket), h.Key)
}

// LoginParameters prepares the first of a login's two requests.
func (h Holder) LoginParameters() Request {
	return NewRequest(holderapi.PathLoginParameters, holderapi.LoginParametersRequest{User: h.User}, nil)
}

// Login prepares the second.
func (h Holder) Login() Request { return NewRequest(holderapi.PathLogin, h.login(), nil) }

// WrongLogin prepares a guess at the password.
func (h Holder) WrongLogin() Request { return h.withPassword().Login() }

// Renew prepares the replacement of a certificate.
func (h Holder) Renew(certificate []byte) (Request, Holder) {
	next, replaces := h.withKey(), sha256.Sum256(certificate)
	return NewRequest(holderapi.PathRenew, holderapi.RenewRequest{LoginRequest: h.login(), Replaces: replaces[:], NewKey: next.NewKey}, next.Key), next
}

// ChangePassword prepares a change of password.
func (h Holder) ChangePassword() (Request, Holder) {
	next := h.withPassword()
	request := holderapi.PasswordRequest{LoginRequest: h.login(), Password: next.password(), Wallet: must(next.Keys.Seal(h.Key))}
	return NewRequest(holderapi.PathPassword, request, h.Key), next
}

// ChangeRecovery prepares a new code and new answers.
func (h Holder) ChangeRecovery() (Request, Holder) {
	next := h.withCode().WithAnswers()
	return NewRequest(holderapi.PathRecoveryData, holderapi.RecoveryDataRequest{LoginRequest: h.login(), CodeProof: next.Code, Answers: next.Answers}, nil), next
}

// Proof returns the holder's proof for holderapi.ByCode or holderapi.ByAnswers. One who has no answers guesses.
func (h Holder) Proof(method string) holderapi.RecoveryProof {
	p := holderapi.RecoveryProof{User: h.User, Method: method, Proof: h.Code}
	if method == holderapi.ByAnswers {
		if p.Proof = holderapi.Random(holderapi.HashSize); h.Answers != nil {
			p.Proof = h.Answers.Proof
		}
	}
	return p
}

// Recover prepares a recovery. With a ticket, h.User is the new username.
func (h Holder) Recover(method, ticket string) (Request, Holder) {
	next := h.withPassword().withKey().withCode()
	return NewRequest(holderapi.PathRecover, holderapi.RecoverRequest{
		RecoveryProof: h.Proof(method), Ticket: ticket, Password: next.password(), NewKey: next.NewKey, CodeProof: next.Code,
	}, next.Key), next
}

// WrongRecover prepares a guess at the code or the answers.
func (h Holder) WrongRecover(method, ticket string) Request {
	request, _ := h.withCode().WithAnswers().Recover(method, ticket)
	return request
}

// Revoke prepares a revocation.
func (h Holder) Revoke(method string) Request {
	return NewRequest(holderapi.PathRevoke, h.Proof(method), nil)
}
