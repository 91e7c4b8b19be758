package hsm

import (
	"fmt"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/epassca/epassca/internal/base/fault"
)

const maxURILength = 4096

// The attributes of RFC 7512 §2.3 that choose a token or say how to reach it, in the order of String.
// module-init is a vendor attribute of our own.
var (
	pathAttributes = []string{
		"token", "manufacturer", "model", "serial", "slot-id", "slot-description", "slot-manufacturer",
		"library-description", "library-manufacturer", "library-version",
	}
	queryAttributes = []string{"module-path", "module-name", "module-init", "pin-source"}

	attributeName = regexp.MustCompile(`^[a-z][a-z_-]{0,31}$`)
	uriScheme     = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*:`)
)

// URI chooses a token (RFC 7512). The zero URI matches any token and names no module.
type URI struct {
	attrs map[string]string // decoded; never changed after ParseURI
}

func badURI(format string, args ...any) *fault.Error {
	return fault.New(fault.Invalid, "token-uri", "the token URI "+format, args...).
		WithHint("write it like pkcs11:token=LABEL?module-path=/path/to/module.so")
}

// ParseURI reads a PKCS#11 URI that names a token. Its errors never repeat an attribute's value.
func ParseURI(s string) (URI, error) {
	if len(s) > maxURILength {
		return URI{}, badURI("is longer than %d bytes", maxURILength)
	}
	if err := refusePINValue(s); err != nil {
		return URI{}, err
	}
	scheme, rest, found := strings.Cut(strings.TrimSpace(s), ":")
	if !found || strings.ToLower(scheme) != "pkcs11" {
		return URI{}, badURI("does not begin with pkcs11:")
	}
	path, query, _ := strings.Cut(rest, "?")
	u := URI{attrs: map[string]string{}}
	if err := u.parse(path, ";", pathAttributes); err != nil {
		return URI{}, err
	}
	if err := u.parse(query, "&", queryAttributes); err != nil {
		return URI{}, err
	}
	if u.attrs["module-path"] != "" && u.attrs["module-name"] != "" {
		return URI{}, badURI("has both module-path and module-name")
	}
	if len(u.String()) > maxURILength {
		return URI{}, badURI("is longer than %d bytes once percent-encoded", maxURILength)
	}
	return u, nil
}

// refusePINValue looks anywhere in s: after a wrong separator, the PIN would pass as part of a label.
func refusePINValue(s string) error {
	if !strings.Contains(strings.ToLower(s), "pin-value") {
		return nil
	}
	return badURI("holds a pin-value, which other users of this machine could read").
		WithHint("put the PIN in a file and name it with pin-source=/path/to/file")
}

func (u URI) parse(list, separator string, known []string) error {
	for part := range strings.SplitSeq(list, separator) {
		if part == "" {
			continue
		}
		name, raw, found := strings.Cut(part, "=")
		name = strings.ToLower(name)
		_, repeated := u.attrs[name]
		switch {
		case !found || !attributeName.MatchString(name):
			return badURI("has a part that is not name=value")
		case repeated:
			return badURI("gives %s twice", name)
		case slices.Contains(known, name):
		case slices.Contains(queryAttributes, name):
			return badURI("must give %s after the question mark", name)
		case slices.Contains(pathAttributes, name):
			return badURI("must give %s before the question mark", name)
		case name == "object" || name == "id" || name == "type":
			return badURI("must name a token, but its %s names an object", name)
		default:
			return badURI("has the unknown attribute %s", name)
		}
		value, err := url.PathUnescape(raw)
		if err != nil {
			return badURI("has a %% without two hex digits in %s", name)
		}
		if err := refusePINValue(value); err != nil {
			return err
		}
		if u.attrs[name], err = normalValue(name, value); err != nil {
			return err
		}
	}
	return nil
}

func normalValue(name, value string) (string, error) {
	if !utf8.ValidString(value) || strings.ContainsFunc(value, unicode.IsControl) {
		return "", badURI("has a control character or invalid UTF-8 in %s", name)
	}
	switch name {
	case "slot-id":
		n, err := strconv.ParseUint(value, 10, 64)
		if err != nil {
			return "", badURI("needs a decimal number as slot-id")
		}
		return strconv.FormatUint(n, 10), nil
	case "library-version": // RFC 7512 §2.3: "M" means "M.0"
		major, minor, found := strings.Cut(value, ".")
		if !found {
			minor = "0"
		}
		m, err1 := strconv.ParseUint(major, 10, 8)
		n, err2 := strconv.ParseUint(minor, 10, 8)
		if err1 != nil || err2 != nil {
			return "", badURI("needs MAJOR or MAJOR.MINOR as library-version")
		}
		return fmt.Sprintf("%d.%d", m, n), nil
	case "module-path": // RFC 7512 §2.4
		if !filepath.IsAbs(value) {
			return "", badURI("needs an absolute module-path")
		}
	case "module-name":
		if value == "" || strings.Contains(value, "/") {
			return "", badURI("needs a bare name as module-name; a path goes in module-path")
		}
	case "pin-source":
		if pinFile(value) == "" {
			return "", badURI("needs a local file as pin-source")
		}
	}
	return value, nil
}

// pinFile returns the path in a pin-source, or "" if that is a command or a remote address.
func pinFile(source string) string {
	scheme := uriScheme.FindString(source)
	if strings.HasPrefix(source, "|") || (scheme != "" && !strings.EqualFold(scheme, "file:")) {
		return ""
	}
	path := source[len(scheme):]
	if rest, ok := strings.CutPrefix(path, "//"); ok && scheme != "" {
		if path = strings.TrimPrefix(rest, "localhost"); !strings.HasPrefix(path, "/") {
			return ""
		}
	}
	return path
}

// PINSource returns the path of the file that holds the PIN, or "" if the URI names none.
func (u URI) PINSource() string { return pinFile(u.attrs["pin-source"]) }

// String returns the URI in a normal form that ParseURI accepts.
func (u URI) String() string {
	s := "pkcs11:" + u.format(pathAttributes, ";", "-._~:")
	if query := u.format(queryAttributes, "&", "-._~:/"); query != "" {
		s += "?" + query
	}
	return s
}

func (u URI) format(names []string, separator, unescaped string) string {
	var parts []string
	for _, name := range names {
		value, ok := u.attrs[name]
		if !ok {
			continue
		}
		part := []byte(name + "=")
		for _, c := range []byte(value) {
			if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte(unescaped, c) >= 0 {
				part = append(part, c)
			} else {
				part = fmt.Appendf(part, "%%%02X", c)
			}
		}
		parts = append(parts, string(part))
	}
	return strings.Join(parts, separator)
}

// matches reports whether a token with these path attributes is one that u names (RFC 7512 §2.5).
func (u URI) matches(token map[string]string) bool {
	for _, name := range pathAttributes {
		if want, ok := u.attrs[name]; ok && unpadded(want) != unpadded(token[name]) {
			return false
		}
	}
	return true
}

// unpadded removes what fills a fixed-width PKCS#11 field: blanks, or from some modules zeros.
func unpadded(s string) string { return strings.TrimRight(s, " \x00") }
