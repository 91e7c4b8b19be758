package httpcache

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"strings"
)

// JSON is a body that is the same for everyone, and that may be cached for a minute.
type JSON struct {
	body []byte
	etag string
}

// NewJSON works out the body's ETag.
func NewJSON(body []byte) JSON {
	sum := sha256.Sum256(body)
	return JSON{body: body, etag: `"` + hex.EncodeToString(sum[:16]) + `"`}
}

// ServeHTTP sends the body, or 304 to a client that has it.
func (c JSON) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Cache-Control", "public, max-age=60")
	h.Set("ETag", c.etag)
	// RFC 9110, section 13.1.2: a list, compared weakly.
	if strings.Contains(r.Header.Get("If-None-Match"), c.etag) {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	h.Set("Content-Type", "application/json")
	h.Set("X-Content-Type-Options", "nosniff")
	_, _ = w.Write(c.body) // the client has gone if this fails
}
