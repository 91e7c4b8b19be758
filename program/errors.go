package program

import (
	"errors"
	"fmt"

	"github.com/epassca/epassca/internal/base/fault"
)

// Error is a refusal. Any other error is a failure of the store, of a key or of the program's own code.
type Error struct {
	// Code is stable. docs/integrating.md lists them.
	Code    string
	Message string
	cause   error
}

func (e *Error) Error() string { return e.Message }

// Unwrap returns what led to the refusal, or nil.
func (e *Error) Unwrap() error { return e.cause }

// Is matches by code, so that errors.Is works with the variables below.
func (e *Error) Is(target error) bool {
	t, ok := target.(*Error)
	return ok && t.Code == e.Code
}

// The refusals that a program returns to the kit, or is likely to act on.
var (
	// ErrNoMatch is what an Identifier returns for wrong answers and for an unknown person alike.
	ErrNoMatch = &Error{Code: "no-match", Message: "the answers match no record"}
	// ErrConflict is what a Store returns when a record is not as a Write expects.
	ErrConflict = &Error{Code: "conflict", Message: "a record changed meanwhile"}
	// ErrNotFound means that there is no such evidence, member or active mapping.
	ErrNotFound = &Error{Code: "not-found", Message: "there is no such record"}
	// ErrNotAllowed means that the signed-in person may not do that.
	ErrNotAllowed = &Error{Code: "not-allowed", Message: "the signed-in person may not do that"}
	// ErrInvalid means that an argument or a setting breaks a rule. The message says which.
	ErrInvalid = &Error{Code: "invalid", Message: "an argument breaks a rule"}
	// ErrBadEvidence means that evidence does not verify. The message says why.
	ErrBadEvidence = &Error{Code: "bad-evidence", Message: "the evidence does not verify"}
)

// The refusals that end on one of the kit's pages.
var (
	errCrossOrigin = &Error{Code: "cross-origin", Message: "the request does not come from this program's own pages"}
	errBadMessage  = &Error{Code: "bad-message", Message: "the message cannot be used"}
	errStale       = &Error{Code: "stale", Message: "the request has expired, has been answered, or was made in another browser"}
	errSignedOut   = &Error{Code: "signed-out", Message: "nobody is signed in"}
	errNotEnrolled = &Error{Code: "not-enrolled", Message: "the epass is not enrolled in this program"}
	errOtherSigner = &Error{Code: "other-signer", Message: "the signer is not the person who was asked"}
	errInUse       = &Error{Code: "epass-in-use", Message: "the epass is enrolled for someone else in this program"}
	errUntrusted   = &Error{Code: "untrusted", Message: "the certificate is not accepted"}
	errRevoked     = &Error{Code: "revoked", Message: "the certificate is revoked or suspended"}
	errUnavailable = &Error{Code: "unavailable", Message: "the CA cannot be reached"}
	errThrottled   = &Error{Code: "throttled", Message: "there were too many tries"}
	errBadCode     = &Error{Code: "bad-code", Message: "the code is wrong, used or expired"}
	errNoEpass     = &Error{Code: "no-epass", Message: "the person has no epass here to recover"}
)

// saying returns the same refusal with a more exact message.
func (e *Error) saying(format string, args ...any) *Error {
	return &Error{Code: e.Code, Message: fmt.Sprintf(format, args...)}
}

// from turns an internal refusal, which callers outside this module could not name, into e. Failures pass through.
func (e *Error) from(err error) error {
	if f := fault.As(err); f != nil && f.Kind != fault.Internal && f.Kind != fault.Unavailable {
		return &Error{Code: e.Code, Message: err.Error(), cause: err}
	}
	return err
}

func codeOf(err error) string {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return ""
}
