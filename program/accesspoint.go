package program

import (
	"context"
	"crypto/cipher"
	"crypto/ecdsa"
	"errors"
	"net/http"
	"sync/atomic"

	"github.com/epassca/epassca/internal/pki/certpath"
	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// maxBody is the limit on what is posted to the kit.
const maxBody = programmsg.MaxResultSize + 1024

// AccessPoint lets people enrol, sign in and sign forms with an epass. Mount it at "/epass/" on the program's
// registered origin, and put the program's own handlers behind Protect. It is safe for concurrent use.
//
// It keeps nothing in memory but caches, so any node may serve any step.
type AccessPoint struct {
	config Config
	names  namespace
	// finder looks for paths and at no status. fresh fetches status anew, and cached reuses it.
	finder, fresh, cached *certpath.Validator
	// box seals cookies, and tallyKey hides what is counted. All nodes have the same.
	box      cipher.AEAD
	tallyKey []byte
	mux      *http.ServeMux
	programs programList
	pruned   atomic.Int64
}

// New checks the configuration and prepares the store. It does not contact the CA.
func New(ctx context.Context, c Config) (*AccessPoint, error) {
	if err := c.complete(); err != nil {
		return nil, err
	}
	ap := &AccessPoint{config: c, mux: http.NewServeMux()}
	if err := ap.setUpTrust(); err != nil {
		return nil, err
	}
	if err := ap.loadSecret(ctx); err != nil {
		return nil, err
	}
	ap.mux.HandleFunc("GET /epass/style.css", serveAsset)
	ap.mux.HandleFunc("GET /epass/relay.js", serveAsset)
	ap.route("GET /epass/{$}", ap.showStart)
	ap.route("GET /epass/sign-in", ap.startSignIn)
	ap.route("POST /epass/sign-out", ap.signOut)
	ap.route("GET /epass/return", ap.showRelay)
	ap.route("POST /epass/return", ap.receive)
	if c.Identifier != nil {
		ap.routeInterview("/epass/enrol", ap.enrolByAnswers())
	}
	if c.RecoveryTickets {
		ap.routeInterview("/epass/forgot", ap.recoverByAnswers())
	}
	if c.Codes {
		ap.routeInterview("/epass/code", ap.enrolByCode())
	}
	if len(c.Referrers) > 0 {
		ap.route("GET /epass/ask", ap.askReferrer)
	}
	if len(c.Recipients) > 0 {
		ap.route("GET /epass/refer", ap.showRelay)
		ap.route("POST /epass/refer", ap.receiveReferralRequest)
	}
	ap.route("/", func(http.ResponseWriter, *http.Request) error { return ErrNotFound })
	return ap, nil
}

// ServeHTTP serves the kit's pages, all under /epass/.
func (ap *AccessPoint) ServeHTTP(w http.ResponseWriter, r *http.Request) { ap.mux.ServeHTTP(w, r) }

func (ap *AccessPoint) route(pattern string, serve func(http.ResponseWriter, *http.Request) error) {
	ap.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		err := ap.checkOrigin(r)
		if r.Body = http.MaxBytesReader(w, r.Body, maxBody); err == nil && r.ParseForm() != nil {
			err = errBadMessage.saying("the form is malformed, or longer than %d bytes", maxBody)
		}
		if err == nil {
			err = serve(w, r)
		}
		if err != nil {
			ap.refuse(w, r, err)
		}
	})
}

// checkOrigin is the defence against cross-site request forgery. It differs from http.CrossOriginProtection in
// refusing a request that does not say where it comes from, and in comparing with the registered origin, not with Host.
func (ap *AccessPoint) checkOrigin(r *http.Request) error {
	site := r.Header.Get("Sec-Fetch-Site")
	if isSafe(r) || site == "same-origin" || (site == "" && r.Header.Get("Origin") == ap.config.Keys.Origin) {
		return nil
	}
	return errCrossOrigin
}

func isSafe(r *http.Request) bool { return r.Method == http.MethodGet || r.Method == http.MethodHead }

// encryptionKey is the public half of Keys.Decrypter.
func (ap *AccessPoint) encryptionKey() *ecdsa.PublicKey {
	return ap.config.Keys.EncryptionCertificate.PublicKey.(*ecdsa.PublicKey) // checkKeys saw to it
}

// redirect sends the browser on, without saying where from.
func redirect(w http.ResponseWriter, to string) {
	w.Header().Set("Referrer-Policy", "no-referrer")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Location", to)
	w.WriteHeader(http.StatusSeeOther)
}

// isAny reports whether err is one of the refusals.
func isAny(err error, refusals ...*Error) bool {
	for _, refusal := range refusals {
		if errors.Is(err, refusal) {
			return true
		}
	}
	return false
}
