package program

import (
	"errors"
	"fmt"

	"github.com/epassca/epassca/internal/fault"
)

// Error is a refusal. Any other error is a failure of the store, of a key or of the program's own code.
type Error struct {
	// Code is stable. docs/integrating.md lists them.
	Code    string
	Message string
}

func (e *Error) Error() string { return e.Message }

// Is matches by code, so that errors.Is works with the variables below.
func (e *Error) Is(target error) bool {
	t, ok := target.(*Error)
	return ok && t.Code == e.Code
}

// The refusals that a program returns to the kit, or is likely to act on.
var (
	// ErrNoMatch is what an Identifier returns for wrong answers and for an unknown person alike.
	ErrNoMatch = &Error{"no-match", "the answers match no record"}
	// ErrConflict is what a Store returns when a record is not as a Write expects.
	ErrConflict = &Error{"conflict", "a record changed meanwhile"}
	// ErrNotFound means that there is no such evidence, member or active mapping.
	ErrNotFound = &Error{"not-found", "there is no such record"}
	// ErrNotAllowed means that the signed-in person may not do that.
	ErrNotAllowed = &Error{"not-allowed", "the signed-in person may not do that"}
	// ErrInvalid means that an argument or a setting breaks a rule. The message says which.
	ErrInvalid = &Error{"invalid", "an argument breaks a rule"}
	// ErrBadEvidence means that evidence does not verify. The message says why.
	ErrBadEvidence = &Error{"bad-evidence", "the evidence does not verify"}
)

// The refusals that end on one of the kit's pages.
var (
	errCrossOrigin = &Error{"cross-origin", "the request does not come from this program's own pages"}
	errBadMessage  = &Error{"bad-message", "the message cannot be used"}
	errStale       = &Error{"stale", "the request has expired, has been answered, or was made in another browser"}
	errSignedOut   = &Error{"signed-out", "nobody is signed in"}
	errNotEnrolled = &Error{"not-enrolled", "the epass is not enrolled in this program"}
	errOtherSigner = &Error{"other-signer", "the signer is not the person who was asked"}
	errInUse       = &Error{"epass-in-use", "the epass is enrolled for someone else in this program"}
	errUntrusted   = &Error{"untrusted", "the certificate is not accepted"}
	errRevoked     = &Error{"revoked", "the certificate is revoked or suspended"}
	errUnavailable = &Error{"unavailable", "the CA cannot be reached"}
	errThrottled   = &Error{"throttled", "there were too many tries"}
	errBadCode     = &Error{"bad-code", "the code is wrong, used or expired"}
	errNoEpass     = &Error{"no-epass", "the person has no epass here to recover"}
)

// saying returns the same refusal with a more exact message.
func (e *Error) saying(format string, args ...any) *Error {
	return &Error{e.Code, fmt.Sprintf(format, args...)}
}

// from turns an internal refusal, which callers outside this module could not name, into e. Failures pass through.
func (e *Error) from(err error) error {
	if f := fault.As(err); f != nil && f.Kind != fault.Internal && f.Kind != fault.Unavailable {
		return caused{e.saying("%v", err), err}
	}
	return err
}

// caused is a refusal that keeps its internal cause, whose hint the command line shows.
type caused struct {
	refusal *Error
	cause   error
}

func (c caused) Error() string   { return c.refusal.Message }
func (c caused) Unwrap() []error { return []error{c.refusal, c.cause} }

func codeOf(err error) string {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return ""
}
