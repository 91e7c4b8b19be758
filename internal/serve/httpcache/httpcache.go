// Package httpcache works out the caching headers of public content once, for all the requests for it.
package httpcache

import (
	"bytes"
	"encoding/hex"
	"net/http"
	"strconv"
	"time"
)

// Policy holds the headers of RFC 5019, section 6.2.
type Policy struct {
	ETag, LastModified, Expires []byte
	// IgnoreDates makes If-Modified-Since count for nothing.
	IgnoreDates bool

	modified, expires time.Time
	maxAge            time.Duration
	control           []byte
}

// New returns the policy for content that id identifies.
func New(id []byte, modified, expires time.Time, maxAge time.Duration) *Policy {
	return &Policy{
		ETag:         strconv.AppendQuote(nil, hex.EncodeToString(id)),
		LastModified: modified.UTC().AppendFormat(nil, http.TimeFormat),
		Expires:      expires.UTC().AppendFormat(nil, http.TimeFormat),
		modified:     modified, expires: expires, maxAge: maxAge, control: control(maxAge),
	}
}

func control(maxAge time.Duration) []byte {
	return []byte("max-age=" + strconv.Itoa(int(maxAge/time.Second)) + ", public, no-transform, must-revalidate")
}

// Control returns the Cache-Control header. It never lets a proxy keep the content past its expiry.
func (p *Policy) Control(now time.Time) []byte {
	if left := p.expires.Sub(now) - time.Second; left < p.maxAge {
		return control(max(left, 0))
	}
	return p.control
}

// NotModified reports whether a client that sent these headers has the content (RFC 9110, section 13.2.2).
func (p *Policy) NotModified(ifNoneMatch, ifModifiedSince []byte) bool {
	if len(ifNoneMatch) > 0 {
		for tag := range bytes.SplitSeq(ifNoneMatch, []byte(",")) {
			if tag = bytes.TrimPrefix(bytes.TrimSpace(tag), []byte("W/")); bytes.Equal(tag, p.ETag) || string(tag) == "*" {
				return true
			}
		}
		return false
	}
	if len(ifModifiedSince) == 0 || p.IgnoreDates {
		return false
	}
	// Only the very date will do: a later one may come from a clock that was wrong, the client's or ours.
	since, err := http.ParseTime(string(ifModifiedSince))
	return err == nil && since.Equal(p.modified)
}
