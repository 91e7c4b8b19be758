// Package holderapi is the protocol between holders, programs and the CA, as docs/api.md specifies it. A browser can
// compute all of it with WebCrypto and the language's own string functions.
package holderapi

import (
	"encoding/base64"
	"errors"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
)

// The routes of the API.
const (
	PathPrograms           = "/v1/programs"
	PathQuestions          = "/v1/questions"
	PathRegister           = "/v1/register"
	PathLoginParameters    = "/v1/login/parameters"
	PathLogin              = "/v1/login"
	PathRenew              = "/v1/renew"
	PathPassword           = "/v1/password"
	PathRecoveryData       = "/v1/recovery/data"
	PathRecoveryParameters = "/v1/recovery/parameters"
	PathRecover            = "/v1/recover"
	PathRevoke             = "/v1/revoke"
)

// MaxRequestSize is the limit on a request's body.
const MaxRequestSize = 16 << 10

// Bytes is base64url without padding in JSON.
type Bytes []byte

var b64 = base64.RawURLEncoding.Strict()

// MarshalText implements encoding.TextMarshaler.
func (b Bytes) MarshalText() ([]byte, error) { return b64.AppendEncode(nil, b), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (b *Bytes) UnmarshalText(text []byte) (err error) {
	if *b, err = b64.AppendDecode(nil, text); err != nil {
		return errors.New("a binary value is not base64url without padding")
	}
	return nil
}

// Password is what the CA is told of a new password.
type Password struct {
	KDF   KDF   `json:"kdf"`
	Proof Bytes `json:"proof"`
}

// Answers is what the CA is told of new answers.
type Answers struct {
	Questions []string `json:"questions"`
	KDF       KDF      `json:"kdf"`
	Proof     Bytes    `json:"proof"`
}

// NewKey is a key to be certified. It signs the request that carries it.
type NewKey struct {
	PublicKey Bytes `json:"public_key"`
	Wallet    Bytes `json:"wallet"`
}

// RegisterRequest opens an account.
type RegisterRequest struct {
	Ticket   string   `json:"ticket"`
	User     Bytes    `json:"user"`
	Password Password `json:"password"`
	NewKey
	CodeProof Bytes    `json:"code_proof"`
	Answers   *Answers `json:"answers,omitempty"`
}

// LoginParametersRequest asks how an account's password is stretched.
type LoginParametersRequest struct {
	User Bytes `json:"user"`
}

// LoginParameters are made up for an unknown user.
type LoginParameters struct {
	KDF KDF `json:"kdf"`
}

// LoginRequest proves the password.
type LoginRequest struct {
	User  Bytes `json:"user"`
	Proof Bytes `json:"proof"`
}

// RenewRequest replaces the certificate whose SHA-256 is Replaces, if it is still the current one.
type RenewRequest struct {
	LoginRequest
	Replaces Bytes `json:"replaces"`
	NewKey
}

// PasswordRequest changes the password. The key in Wallet signs it.
type PasswordRequest struct {
	LoginRequest
	Password Password `json:"password"`
	Wallet   Bytes    `json:"wallet"`
}

// RecoveryDataRequest changes the recovery data that it names and keeps the rest.
type RecoveryDataRequest struct {
	LoginRequest
	CodeProof     Bytes    `json:"code_proof,omitempty"`
	Answers       *Answers `json:"answers,omitempty"`
	RemoveAnswers bool     `json:"remove_answers,omitempty"`
}

// RecoveryParametersRequest asks for the questions of an account, named by User or by a recovery ticket.
type RecoveryParametersRequest struct {
	User   Bytes  `json:"user,omitempty"`
	Ticket string `json:"ticket,omitempty"`
}

// RecoveryParameters are made up for an unknown user, and for one who chose no questions.
type RecoveryParameters struct {
	Questions []string `json:"questions"`
	KDF       KDF      `json:"kdf"`
}

// The ways to pass recovery.
const (
	ByCode    = "code"
	ByAnswers = "answers"
)

// RecoveryProof proves the recovery code or the answers.
type RecoveryProof struct {
	User   Bytes  `json:"user"`
	Method string `json:"method"`
	Proof  Bytes  `json:"proof"`
	// Compromised has the current certificate revoked for keyCompromise.
	Compromised bool `json:"compromised,omitempty"`
}

// RecoverRequest sets a new password, key and recovery code. With a Ticket, that names the account and User is its
// username from now on.
type RecoverRequest struct {
	RecoveryProof
	Ticket   string   `json:"ticket,omitempty"`
	Password Password `json:"password"`
	NewKey
	CodeProof Bytes `json:"code_proof"`
}

// Epass is the public part of an epass.
type Epass struct {
	MBUN        string  `json:"mbun"`
	Certificate Bytes   `json:"certificate"`
	Chain       []Bytes `json:"chain"`
	// RecoveryByCode is false where the operator accepts no recovery code, so that there is no use in saving one.
	RecoveryByCode bool `json:"recovery_by_code"`
}

// Login is what the password releases.
type Login struct {
	Epass
	Wallet          Bytes     `json:"wallet"`
	Renew           bool      `json:"renew"`
	LastSignIn      time.Time `json:"last_sign_in,omitzero"`
	Questions       []string  `json:"questions,omitempty"`
	QuestionsClosed bool      `json:"questions_closed,omitempty"`
	// Only a client that sends ProtocolHeader gets these. The next change's signature has to cover State, and
	// SignedOnly means that the account accepts no change without one.
	State      Bytes `json:"state,omitempty"`
	SignedOnly bool  `json:"signed_only,omitempty"`
}

// Text is a phrase in both official languages.
type Text struct {
	English string `json:"en"`
	French  string `json:"fr"`
}

// QuestionList is the fixed list, and the ways of recovery that the operator allows.
type QuestionList struct {
	RecoveryByCode    bool       `json:"recovery_by_code"`
	RecoveryByAnswers bool       `json:"recovery_by_answers"`
	Questions         []Question `json:"questions"`
}

// ProgramList holds every program that is in service.
type ProgramList struct {
	Programs []Program `json:"programs"`
}

// Program is what a page needs to check a program's request and to encrypt the result.
type Program struct {
	Name          string `json:"name"`
	Origin        string `json:"origin"`
	DisplayName   Text   `json:"display_name"`
	SigningKey    Bytes  `json:"signing_key"`
	EncryptionKey Bytes  `json:"encryption_key"`
}

// Malformed returns the fault for a request that breaks the protocol.
func Malformed(format string, args ...any) error {
	return fault.New(fault.Invalid, "malformed-request", format, args...)
}

// CheckHash refuses a member that is not 32 bytes long, as users, proofs and digests are.
func CheckHash(member string, b Bytes) error {
	if len(b) != HashSize {
		return Malformed("%s must be %d bytes, not %d", member, HashSize, len(b))
	}
	return nil
}

func first(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

func (p Password) check() error { return first(p.KDF.Check(), CheckHash("password.proof", p.Proof)) }

func (a *Answers) check() error {
	if a == nil {
		return nil
	}
	return first(CheckQuestions(a.Questions), a.KDF.Check(), CheckHash("answers.proof", a.Proof))
}

// Check refuses a request that is malformed.
func (r RegisterRequest) Check() error {
	return first(CheckHash("user", r.User), r.Password.check(), checkWallet(r.Wallet),
		CheckHash("code_proof", r.CodeProof), r.Answers.check())
}

// Check refuses a request that is malformed.
func (r LoginParametersRequest) Check() error { return CheckHash("user", r.User) }

// Check refuses a request that is malformed.
func (r LoginRequest) Check() error {
	return first(CheckHash("user", r.User), CheckHash("proof", r.Proof))
}

// Check refuses a request that is malformed.
func (r RenewRequest) Check() error {
	return first(r.LoginRequest.Check(), CheckHash("replaces", r.Replaces), checkWallet(r.Wallet))
}

// Check refuses a request that is malformed.
func (r PasswordRequest) Check() error {
	return first(r.LoginRequest.Check(), r.Password.check(), checkWallet(r.Wallet))
}

// Check refuses a request that is malformed.
func (r RecoveryDataRequest) Check() error {
	switch {
	case r.Answers != nil && r.RemoveAnswers:
		return Malformed("answers and remove_answers exclude each other")
	case r.CodeProof != nil:
		return first(r.LoginRequest.Check(), r.Answers.check(), CheckHash("code_proof", r.CodeProof))
	case r.Answers == nil && !r.RemoveAnswers:
		return Malformed("the request changes nothing: give code_proof, answers or remove_answers")
	}
	return first(r.LoginRequest.Check(), r.Answers.check())
}

// Check refuses a request that is malformed.
func (r RecoveryParametersRequest) Check() error {
	if r.Ticket == "" {
		return CheckHash("user", r.User)
	} else if r.User != nil {
		return Malformed("user and ticket exclude each other")
	}
	return nil
}

// Check refuses a request that is malformed.
func (r RecoveryProof) Check() error {
	if r.Method != ByCode && r.Method != ByAnswers {
		return Malformed("method must be %q or %q", ByCode, ByAnswers)
	}
	return first(CheckHash("user", r.User), CheckHash("proof", r.Proof))
}

// Check refuses a request that is malformed.
func (r RecoverRequest) Check() error {
	return first(r.RecoveryProof.Check(), r.Password.check(), checkWallet(r.Wallet), CheckHash("code_proof", r.CodeProof))
}
