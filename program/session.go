package program

import (
	"context"
	"crypto/rand"
	"net/http"
	"net/url"
	"time"

	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// Session is a signed-in person.
type Session struct {
	PID string
	// Businesses are those for which the person may act, as of this request.
	Businesses []string
	Expires    time.Time

	key, subject string
}

type sessionContextKey struct{}

// SessionOf returns who is signed in. It is nil unless the request came through Protect.
func SessionOf(r *http.Request) *Session {
	s, _ := r.Context().Value(sessionContextKey{}).(*Session)
	return s
}

// sessionRecord is stored under the digest of the cookie's secret, until sign-out or Expires.
type sessionRecord struct {
	PID      string    `json:"pid"`
	Revision int       `json:"revision"`
	Expires  time.Time `json:"expires"`
	// Key and Certificates are those of the latest signature, and Checked is when their status was learnt.
	Key          string    `json:"key"`
	Certificates [][]byte  `json:"certificates"`
	Checked      time.Time `json:"checked"`
}

// Protect lets only signed-in people reach next, and refuses requests from other origins except GET and HEAD, which
// must change nothing. Anyone else is sent to the kit's first page, and comes back afterwards.
//
// Every request checks the mapping, and a status no older than Config.StatusMaxAge.
func (ap *AccessPoint) Protect(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := ap.checkOrigin(r); err != nil {
			ap.refuse(w, r, err)
			return
		}
		s, err := ap.session(r)
		switch {
		case err == nil:
			w.Header().Set("Cache-Control", "no-store")
			next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), sessionContextKey{}, s)))
		case isAny(err, errSignedOut) && isSafe(r):
			ap.Language(w, r)
			redirect(w, "/epass/?next="+url.QueryEscape(localPath(r.URL.RequestURI())))
		default:
			ap.refuse(w, r, err)
		}
	})
}

// sessionKey returns the key of the record that the browser's cookie names, or "".
func (ap *AccessPoint) sessionKey(r *http.Request) string {
	var secret string
	if !ap.unseal(cookieSession, ap.cookie(r, cookieSession), &secret) {
		return ""
	}
	return "session/" + digest(secret)
}

// session returns a session whose mapping still stands. It does not look at status.
func (c *change) session(key string) (*sessionRecord, *person, error) {
	s := new(sessionRecord)
	if key == "" || !c.get(key, s) {
		return nil, nil, errSignedOut
	}
	p := c.person(s.PID)
	if p.Revision != s.Revision {
		return nil, nil, errSignedOut
	}
	return s, p, nil
}

func (ap *AccessPoint) session(r *http.Request) (*Session, error) {
	c, key := ap.begin(r.Context()), ap.sessionKey(r)
	s, p, err := c.session(key)
	switch {
	case c.err != nil:
		return nil, c.err
	case err != nil:
		return nil, err
	case s.Key != p.Key:
		return nil, errSignedOut // a recovery locks out whoever had the old key, without waiting for its status
	}
	if age := c.now.Sub(s.Checked); age < 0 || age >= ap.config.StatusMaxAge || ap.config.CRLOnly {
		if _, err := validate(r.Context(), ap.cached, s.Certificates); isAny(err, errRevoked, errUntrusted) {
			// For good: release from a suspension must not revive it.
			if endErr := ap.endSession(r); endErr != nil {
				return nil, endErr
			}
			return nil, err
		} else if err != nil {
			return nil, err
		}
	}
	return &Session{PID: p.PID, Businesses: p.Businesses, Expires: s.Expires, key: key, subject: p.subject()}, nil
}

func (c *change) putSession(key string, p *person, s *signer, expires time.Time) {
	c.put(key, sessionRecord{p.PID, p.Revision, expires, s.key, s.proof.Certificates, s.proof.Time}, expires)
}

// startSession spends the answer's flow and starts a new session, in one change with whatever find does.
func (ap *AccessPoint) startSession(w http.ResponseWriter, r *http.Request, a *answer, find func(*change) (*person, error)) (*Session, error) {
	secret := rand.Text()
	s := &Session{key: "session/" + digest(secret), subject: a.subject}
	err := ap.update(r.Context(), func(c *change) error {
		if err := c.spend(a.flow); err != nil {
			return err
		}
		p, err := find(c)
		if err != nil {
			return err
		}
		c.sawKey(p, a.key)
		if earlier := ap.sessionKey(r); earlier != "" {
			c.remove(earlier)
		}
		s.PID, s.Expires = p.PID, c.now.Add(ap.config.SessionLifetime)
		c.putSession(s.key, p, a.signer, s.Expires)
		return nil
	})
	if err != nil {
		return nil, err
	}
	// With no lifetime of its own, the cookie goes when the browser closes.
	ap.setCookie(w, cookieSession, ap.seal(cookieSession, secret), 0)
	return s, nil
}

func (ap *AccessPoint) signInRequest(language string) programmsg.Request {
	return programmsg.Request{Statement: statement(programmsg.PurposeSignIn, language, say(language, "statement.sign-in"), nil)}
}

func (ap *AccessPoint) startSignIn(w http.ResponseWriter, r *http.Request) error {
	return ap.ask(w, r, flow{Next: nextOf(r)}, ap.signInRequest(ap.Language(w, r)))
}

func (ap *AccessPoint) finishSignIn(w http.ResponseWriter, r *http.Request, a *answer) error {
	s, err := ap.startSession(w, r, a, func(c *change) (*person, error) {
		p := c.personOf(a.subject)
		if p == nil {
			return nil, errNotEnrolled
		} else if a.About != "" && a.About != p.PID {
			return nil, errOtherSigner
		}
		return p, nil
	})
	if err != nil {
		return err
	}
	if a.Recipient != nil {
		return ap.askConsent(w, r, s, a.Recipient)
	}
	ap.proceed(w, r, a.flow)
	return nil
}

func (ap *AccessPoint) endSession(r *http.Request) error {
	return ap.update(r.Context(), func(c *change) error {
		if key := ap.sessionKey(r); key != "" {
			c.remove(key)
		}
		return nil
	})
}

func (ap *AccessPoint) signOut(w http.ResponseWriter, r *http.Request) error {
	ap.setCookie(w, cookieSession, "", 0)
	ap.setFlows(w, nil) // the next person at this browser must not finish an enrolment
	if err := ap.endSession(r); err != nil {
		return err
	}
	redirect(w, "/epass/?signed-out&next="+url.QueryEscape(nextOf(r)))
	return nil
}
