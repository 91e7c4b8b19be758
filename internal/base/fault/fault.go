// Package fault describes a refusal in a way that can be shown to whoever caused it.
//
// An error that is not a *Error is internal: listeners log it and tell the client nothing about it.
package fault

import (
	"errors"
	"fmt"
)

// Kind is the broad class of a fault. Listeners map it to their own status codes.
type Kind int

// The kinds of fault.
const (
	Internal        Kind = iota // a defect or a damaged store
	Invalid                     // the request is malformed or breaks a rule
	Unauthenticated             // a proof or credential is missing or wrong
	Denied                      // the caller is known and may not do this
	NotFound                    // the thing named does not exist
	Conflict                    // the present state does not allow it
	TooLarge                    // an input passes its limit
	TooMany                     // a rate limit or lockout applies
	Unavailable                 // the token, the store or a peer cannot be reached
)

// Error is a fault whose Message and Hint are safe to show. Cause is for the log alone.
type Error struct {
	Kind Kind
	// Code is a stable kebab-case name that programs may match on.
	Code    string
	Message string
	// Hint says what to do about it.
	Hint  string
	Cause error
}

// New returns a fault with a formatted message.
func New(kind Kind, code, format string, args ...any) *Error {
	return &Error{Kind: kind, Code: code, Message: fmt.Sprintf(format, args...)}
}

// WithHint returns a copy of e that says what to do.
func (e *Error) WithHint(format string, args ...any) *Error {
	c := *e
	c.Hint = fmt.Sprintf(format, args...)
	return &c
}

// WithCause returns a copy of e that wraps cause.
func (e *Error) WithCause(cause error) *Error {
	c := *e
	c.Cause = cause
	return &c
}

func (e *Error) Error() string {
	if e.Cause != nil {
		return e.Message + ": " + e.Cause.Error()
	}
	return e.Message
}

func (e *Error) Unwrap() error { return e.Cause }

// Is matches faults by code, so that a copy made by WithHint or WithCause still equals its sentinel.
func (e *Error) Is(target error) bool {
	t, ok := target.(*Error)
	return ok && t.Code == e.Code
}

// As returns the outermost fault in err's chain, or nil.
func As(err error) *Error {
	f, _ := errors.AsType[*Error](err)
	return f
}

// Code returns the code of the outermost fault in err's chain, or "".
func Code(err error) string {
	if f := As(err); f != nil {
		return f.Code
	}
	return ""
}
