package certpath

import (
	"fmt"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
)

// The kinds of failure, for errors.Is.
var (
	// ErrNoPath means that no chain of signatures leads from an anchor to the certificate.
	ErrNoPath = fault.New(fault.Denied, "no-path", "no path leads to a trust anchor")
	// ErrInvalid means that a certificate breaks a rule.
	ErrInvalid = fault.New(fault.Denied, "invalid-path", "the path is not valid")
	// ErrRevoked means that the certificate, or a CA above it, is revoked or on hold.
	ErrRevoked = fault.New(fault.Denied, "certificate-revoked", "a certificate is revoked")
	// ErrStatusUnavailable means that the path is valid but for a status that could not be learnt. Trying again may help.
	ErrStatusUnavailable = fault.New(fault.Unavailable, "status-unavailable", "a certificate's status is unavailable")
	// ErrTooComplex means that the search reached its bound on work.
	ErrTooComplex = fault.New(fault.TooLarge, "path-too-complex", "the search for a path reached its bound on work")
)

// Error says why a certificate was refused. It wraps a *fault.Error with the code of one of the kinds above.
type Error struct {
	// Rule is a stable name for what was broken, such as "name-constraints".
	Rule string
	// Certificate broke it. It may be a CA on the path. It is nil if the certificate could not be read.
	Certificate *Certificate
	// RevokedAt and Reason are set with ErrRevoked.
	RevokedAt time.Time
	Reason    Reason

	fault *fault.Error
}

func (e *Error) Error() string { return e.fault.Message }
func (e *Error) Unwrap() error { return e.fault }

func (e *Error) is(kind *fault.Error) bool { return e != nil && e.fault.Code == kind.Code }

func refuse(kind *fault.Error, c *Certificate, rule, format string, args ...any) *Error {
	subject := "the certificate"
	if c != nil {
		subject = c.String()
	}
	return &Error{Rule: rule, Certificate: c, fault: fault.New(kind.Kind, kind.Code, "%s %s", subject, fmt.Sprintf(format, args...))}
}

func invalid(c *Certificate, rule, format string, args ...any) *Error {
	return refuse(ErrInvalid, c, rule, format, args...)
}

func revoked(c *Certificate, at time.Time, reason Reason) *Error {
	e := refuse(ErrRevoked, c, "revocation", "was revoked at %s (%s)", stamp(at), reason)
	e.RevokedAt, e.Reason = at, reason
	return e
}

// moreTelling picks which of two failures to report. A path that failed only on status was otherwise valid, so it
// says the most. Between equals the earlier wins, being on the shorter path.
func moreTelling(earlier, later *Error) *Error {
	rank := func(e *Error) int {
		switch {
		case e == nil:
			return 0
		case e.is(ErrRevoked):
			return 3
		case e.is(ErrStatusUnavailable):
			return 2
		}
		return 1
	}
	if rank(later) > rank(earlier) {
		return later
	}
	return earlier
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// Reason is a CRLReason (RFC 5280 section 5.3.1).
type Reason int

const (
	// ReasonHold is the only revocation that can be undone.
	ReasonHold   Reason = 6
	reasonRemove Reason = 8
)

func (r Reason) String() string {
	names := map[Reason]string{
		0: "unspecified", 1: "keyCompromise", 2: "cACompromise", 3: "affiliationChanged", 4: "superseded",
		5: "cessationOfOperation", 6: "certificateHold", 8: "removeFromCRL", 9: "privilegeWithdrawn", 10: "aACompromise",
	}
	if name, ok := names[r]; ok {
		return name
	}
	return fmt.Sprintf("reason %d", int(r))
}
