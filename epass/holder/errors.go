package holder

import (
	"errors"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
)

// Error is a refusal, by the CA or by this client.
type Error struct {
	// Code is stable. docs/api.md lists them all.
	Code    string
	Message string
	// Hint says what to do, and may be empty.
	Hint string
	// RetryAfter is how long a lockout or a rate limit lasts.
	RetryAfter time.Duration
}

func (e *Error) Error() string { return e.Message }

// Is matches by code, so that errors.Is works with the variables below.
func (e *Error) Is(target error) bool {
	t, ok := target.(*Error)
	return ok && t.Code == e.Code
}

// The refusals that a caller is most likely to act on.
var (
	ErrUsernameTaken   = &Error{Code: "username-taken", Message: "the username is taken"}
	ErrTicketSpent     = &Error{Code: "ticket-spent", Message: "the ticket has been used"}
	ErrTicketExpired   = &Error{Code: "ticket-expired", Message: "the ticket has expired"}
	ErrWrongPassword   = &Error{Code: "wrong-password", Message: "the username or the password is wrong"}
	ErrWrongCode       = &Error{Code: "wrong-recovery-code", Message: "the username or the recovery code is wrong"}
	ErrWrongAnswers    = &Error{Code: "wrong-answers", Message: "the username or an answer is wrong"}
	ErrLockedOut       = &Error{Code: "locked-out", Message: "there were too many wrong tries"}
	ErrQuestionsClosed = &Error{Code: "questions-closed", Message: "the questions are closed"}
	ErrSuspended       = &Error{Code: "epass-suspended", Message: "the epass is suspended"}
	ErrRevoked         = &Error{Code: "epass-revoked", Message: "the epass is revoked"}
	ErrExpired         = &Error{Code: "epass-expired", Message: "the epass has expired"}
)

// ErrOutcomeUnknown is wrapped by the error of a change that the CA may have made all the same. Keep the old and the
// new password and recovery code until a login has shown which are in force.
var ErrOutcomeUnknown = errors.New("the change may have been made all the same")

// public replaces the internal form of a refusal, which callers outside this module could not name.
func public(err error) error {
	if f := fault.As(err); f != nil {
		return &Error{Code: f.Code, Message: f.Message, Hint: f.Hint}
	}
	return err
}

func badResponse(message string) *Error { return &Error{Code: "bad-response", Message: message} }
