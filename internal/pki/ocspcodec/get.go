package ocspcodec

import (
	"encoding/hex"
	"errors"
)

var errPath = errors.New("the path is not a base64 OCSP request")

// sextets maps a character of either base64 alphabet to its value, and any other to -1.
var sextets = func() (table [256]int8) {
	for i := range table {
		table[i] = -1
	}
	for i, c := range "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/" {
		table[c] = int8(i)
	}
	table['-'], table['_'] = 62, 63
	table[' '] = 62 // a + that something decoded as a form field
	return table
}()

// DecodeGET appends to dst the request in a GET's path (RFC 6960 appendix A.1). path is what follows the
// responder's prefix, exactly as it came. It may be escaped once, twice or not at all, in either base64 alphabet,
// with or without padding and line breaks, after any number of slashes. A query string is ignored.
func DecodeGET(dst, path []byte) ([]byte, error) {
	start := len(dst)
	var bits, count uint
	padded := false
	for i := 0; i < len(path) && path[i] != '?'; i++ {
		c := path[i]
		for escapes := 0; c == '%' && escapes < 2; escapes++ {
			var b [1]byte
			if i+2 >= len(path) {
				return dst[:start], errPath
			}
			if _, err := hex.Decode(b[:], path[i+1:i+3]); err != nil {
				return dst[:start], errPath
			}
			c, i = b[0], i+2
		}
		switch value := sextets[c]; {
		case c == '/' && (padded || (count == 0 && len(dst) == start)): // a request's base64 starts with M
		case value >= 0 && !padded:
			bits, count = bits<<6|uint(value), count+6
			if count >= 8 {
				count -= 8
				dst = append(dst, byte(bits>>count))
				if len(dst)-start > MaxRequestSize {
					return dst[:start], errSize
				}
			}
		case c == '=':
			padded = true
		case c != '\r' && c != '\n':
			return dst[:start], errPath
		}
	}
	if len(dst) == start {
		return dst, errPath
	}
	return dst, nil
}
