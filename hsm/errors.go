package hsm

import (
	"errors"
	"fmt"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// The faults that callers tell apart with errors.Is.
var (
	// ErrUnavailable matches every failure of an open token. The PKCS#11 detail is its Cause.
	ErrUnavailable = fault.New(fault.Unavailable, "token-unavailable", "the token is unavailable")
	// ErrPIN matches a PIN that is missing, wrong, expired or locked. Once a Token is open,
	// it comes wrapped in ErrUnavailable.
	ErrPIN = fault.New(fault.Denied, "token-pin", "the token refused the PIN")
	// ErrKeyNotFound matches a key id that the token does not hold.
	ErrKeyNotFound = fault.New(fault.NotFound, "key-not-found", "the token holds no such key")
)

var (
	errClosed    = errors.New("it has been closed")
	errRestarted = errors.New("the PKCS#11 module was restarted")
	errHung      = errors.New("it did not answer")
	errBusy      = errors.New("every session stayed busy")
)

// like returns a fault that matches sentinel and has a more exact message.
func like(sentinel *fault.Error, format string, args ...any) *fault.Error {
	return fault.New(sentinel.Kind, sentinel.Code, format, args...)
}

func unavailable(cause error) error {
	if f := fault.As(cause); f != nil {
		return ErrUnavailable.WithHint("%s", f.Hint).WithCause(cause)
	}
	return ErrUnavailable.WithCause(cause)
}

// failed names the PKCS#11 function that returned err.
func failed(function string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", function, err)
}

// is reports whether err carries one of the PKCS#11 return values.
func is(err error, values ...pkcs11.Error) bool {
	rv, ok := errors.AsType[pkcs11.Error](err)
	for _, v := range values {
		if ok && rv == v {
			return true
		}
	}
	return false
}

// lost reports whether err says only that sessions, the login or object handles are gone,
// which a new connection may cure at once.
func lost(err error) bool {
	return errors.Is(err, errRestarted) || is(err,
		pkcs11.CKR_SESSION_HANDLE_INVALID, pkcs11.CKR_SESSION_CLOSED, pkcs11.CKR_USER_NOT_LOGGED_IN,
		pkcs11.CKR_OBJECT_HANDLE_INVALID, pkcs11.CKR_KEY_HANDLE_INVALID,
		pkcs11.CKR_OPERATION_NOT_INITIALIZED, pkcs11.CKR_CRYPTOKI_NOT_INITIALIZED)
}

// beyondTemplates reports whether err is a refusal that no other attributes would avoid.
func beyondTemplates(err error) bool {
	return is(err,
		pkcs11.CKR_MECHANISM_INVALID, pkcs11.CKR_MECHANISM_PARAM_INVALID, pkcs11.CKR_DOMAIN_PARAMS_INVALID,
		pkcs11.CKR_CURVE_NOT_SUPPORTED, pkcs11.CKR_KEY_SIZE_RANGE, pkcs11.CKR_FUNCTION_NOT_SUPPORTED,
		pkcs11.CKR_SESSION_READ_ONLY, pkcs11.CKR_TOKEN_WRITE_PROTECTED, pkcs11.CKR_DEVICE_MEMORY)
}

// badTemplate reports whether err finds fault with the attributes, so that others may do.
func badTemplate(err error) bool {
	return is(err,
		pkcs11.CKR_TEMPLATE_INCONSISTENT, pkcs11.CKR_TEMPLATE_INCOMPLETE,
		pkcs11.CKR_ATTRIBUTE_TYPE_INVALID, pkcs11.CKR_ATTRIBUTE_VALUE_INVALID, pkcs11.CKR_ATTRIBUTE_READ_ONLY)
}

// refused reports whether err is a healthy token's refusal of what was asked. Tokens refuse with all sorts of codes,
// their own among them, so any will do that does not tell of a failure, if the session still answers.
func (s *session) refused(err error) bool {
	_, coded := errors.AsType[pkcs11.Error](err)
	_, leaked := errors.AsType[undestroyed](err)
	broken := is(err, pkcs11.CKR_DEVICE_ERROR, pkcs11.CKR_DEVICE_REMOVED, pkcs11.CKR_TOKEN_NOT_PRESENT,
		pkcs11.CKR_TOKEN_NOT_RECOGNIZED, pkcs11.CKR_HOST_MEMORY, pkcs11.CKR_OPERATION_ACTIVE)
	return coded && !leaked && !broken && !lost(err) && s.check() == nil
}

const codeRefused = "token-refused"

// refusal turns a refused trial into a fault and leaves any other error alone.
func (s *session) refusal(err error, format string, args ...any) error {
	if !s.refused(err) {
		return err
	}
	return fault.New(fault.Invalid, codeRefused, "the token refuses to "+format, args...).WithCause(err)
}

// twice repeats an operation once after a device error, which on a busy or networked device may be all there is to it.
func twice[T any](operation func() (T, error)) (T, error) {
	result, err := operation()
	if is(err, pkcs11.CKR_DEVICE_ERROR) {
		return operation()
	}
	return result, err
}
