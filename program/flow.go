package program

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/protocol/programmsg"
)

const (
	// flowLifetime is how long a person has to answer a request.
	flowLifetime = 20 * time.Minute
	// ticketLifetime leaves a minute for the program's clock to be ahead of the CA's.
	ticketLifetime = holderapi.MaxTicketLifetime - time.Minute
	// maxFlowCookie is under the 4096 bytes that browsers keep. It holds several tabs' flows.
	maxFlowCookie = 3000
	maxNext       = 512
)

// flow is a request that awaits its answer. It lives in a sealed cookie, which ties it to the browser and lets a
// stranger start one without writing to the store. The store records only that it has been answered.
type flow struct {
	Nonce   string `json:"n"`
	Purpose string `json:"p"`
	// Digest is that of the statement to be signed.
	Digest  string `json:"d"`
	Expires int64  `json:"e"`
	// Next is where the browser goes afterwards.
	Next string `json:"x,omitempty"`
	// Session is the key of the session in which the signature was asked for.
	Session string `json:"s,omitempty"`
	// About is whom the statement concerns: a PID, a business's member or another program, by the purpose.
	About    string `json:"a,omitempty"`
	Business string `json:"b,omitempty"`
	// Recipient is set while another program waits for a referral.
	Recipient *recipient `json:"r,omitempty"`
}

func statement(purpose, language, title string, fields []Field) programmsg.Statement {
	s := programmsg.Statement{Version: programmsg.Version, Purpose: purpose, Nonce: programmsg.NewNonce(), Lang: language, Title: title}
	for _, f := range fields {
		s.Fields = append(s.Fields, programmsg.Field(f))
	}
	return s
}

func fieldsOf(s programmsg.Statement) (fields []Field) {
	for _, f := range s.Fields {
		fields = append(fields, Field(f))
	}
	return fields
}

// digestOf is unambiguous, because a statement that passes Check holds no NUL.
func digestOf(s programmsg.Statement) string {
	parts := []string{s.Purpose, s.Lang, s.Title}
	for _, f := range s.Fields {
		parts = append(parts, f.Name, f.Label, f.Value)
	}
	return digest(strings.Join(parts, "\x00"))
}

// ask sends the browser to the appliance's page with a request. On an error it has written nothing.
func (ap *AccessPoint) ask(w http.ResponseWriter, r *http.Request, f flow, request programmsg.Request) error {
	return ap.askAt(w, r, f, request, ap.config.Keys.EpassURL, "/")
}

func (ap *AccessPoint) askAt(w http.ResponseWriter, r *http.Request, f flow, request programmsg.Request, origin, path string) error {
	keys := ap.config.Keys
	request.Issuer, request.Audience, request.Return = keys.Name, origin, keys.Origin+"/epass/return"
	request.Expires = ap.config.Now().Add(flowLifetime).Unix()
	if !holderapi.IsMBUN(request.Signer) {
		request.Signer = ""
	}
	compact, err := request.Sign(keys.Signer)
	if err != nil {
		return ErrInvalid.from(err)
	}
	f.Nonce, f.Purpose, f.Digest, f.Expires = request.Nonce, request.Purpose, digestOf(request.Statement), request.Expires
	ap.setFlows(w, append(ap.flows(r), f))
	redirect(w, origin+path+"#request="+compact)
	return nil
}

// flows returns this browser's unexpired flows, oldest first.
func (ap *AccessPoint) flows(r *http.Request) (flows []flow) {
	if !ap.unseal(cookieFlows, ap.cookie(r, cookieFlows), &flows) {
		return nil
	}
	now := ap.config.Now().Unix()
	return slices.DeleteFunc(flows, func(f flow) bool { return f.Expires <= now })
}

func (ap *AccessPoint) setFlows(w http.ResponseWriter, flows []flow) {
	value := ""
	for ; len(flows) > 0; flows = flows[1:] {
		if value = ap.seal(cookieFlows, flows); len(value) <= maxFlowCookie {
			break
		}
	}
	ap.setCookie(w, cookieFlows, value, flowLifetime)
}

// flow returns the flow with that nonce, if this browser started it.
func (ap *AccessPoint) flow(r *http.Request, nonce string) (flow, error) {
	for _, f := range ap.flows(r) {
		if f.Nonce == nonce {
			return f, nil
		}
	}
	return flow{}, errStale
}

// forget only tidies the cookie. It is spend that refuses a second answer.
func (ap *AccessPoint) forget(w http.ResponseWriter, r *http.Request, f flow) {
	ap.setFlows(w, slices.DeleteFunc(ap.flows(r), func(other flow) bool { return other.Nonce == f.Nonce }))
}

// spend makes the change the only one that this flow will ever cause.
func (c *change) spend(f flow) error {
	key, expires := "spent/"+f.Nonce, time.Unix(f.Expires, 0)
	if c.get(key, new(bool)) || !c.now.Before(expires) {
		return errStale
	}
	c.put(key, true, expires)
	return nil
}

// localPath returns next if it can only lead to this origin, and otherwise "/".
func localPath(next string) string {
	// Browsers read a backslash as a slash, and skip tabs and line breaks.
	odd := func(c rune) bool { return c <= ' ' || c > '~' || c == '\\' || c == '"' }
	if len(next) > maxNext || !strings.HasPrefix(next, "/") || strings.HasPrefix(next, "//") || strings.ContainsFunc(next, odd) {
		return "/"
	}
	return next
}

// answer is an approval that has passed every check that does not depend on its purpose.
type answer struct {
	flow
	*signer
	statement programmsg.Statement
	// compact is the JWS as the holder made it.
	compact string
}

// receive takes what the relay page found in its fragment.
func (ap *AccessPoint) receive(w http.ResponseWriter, r *http.Request) error {
	if nonce := r.PostForm.Get("cancel"); nonce != "" {
		return ap.cancel(w, r, nonce)
	}
	result := r.PostForm.Get("result")
	if len(result) > programmsg.MaxResultSize {
		return errBadMessage.saying("the result is longer than %d bytes", programmsg.MaxResultSize)
	}
	if len(ap.flows(r)) == 0 {
		return errStale // before any work for the token
	}
	compact, err := programmsg.Open(result, ap.config.Keys.Decrypter)
	if err != nil {
		return errBadMessage.from(err)
	}
	if programmsg.TypeOf(compact) == programmsg.ReferralType {
		return ap.receiveReferral(w, r, compact)
	}
	a, err := ap.checkApproval(r, compact)
	if err != nil {
		return err
	}
	switch a.Purpose {
	case programmsg.PurposeSignIn:
		return ap.finishSignIn(w, r, a)
	case programmsg.PurposeEnrol:
		return ap.finishEnrolment(w, r, a)
	case programmsg.PurposeAttest:
		return ap.finishAttestation(w, r, a)
	case programmsg.PurposeAdmit:
		return ap.finishAdmission(w, r, a)
	case programmsg.PurposeRemove:
		return ap.finishRemoval(w, r, a)
	case programmsg.PurposeConsent:
		return ap.finishConsent(w, r, a)
	case programmsg.PurposeRefer:
		return errBadMessage.saying("only a program can make a referral")
	}
	return ap.finishForm(w, r, a)
}

// addressed returns the flow that a signed message answers.
func (ap *AccessPoint) addressed(r *http.Request, a *programmsg.Approval) (flow, error) {
	if a.Audience != ap.config.Keys.Name || a.Origin != ap.config.Keys.Origin {
		return flow{}, errBadMessage.saying("it was signed for another program")
	}
	return ap.flow(r, a.Nonce)
}

func (ap *AccessPoint) checkApproval(r *http.Request, compact string) (*answer, error) {
	approval, chain, err := programmsg.ReadApproval(compact)
	if err != nil {
		return nil, errBadMessage.from(err)
	}
	a := &answer{statement: approval.Statement, compact: compact}
	if a.flow, err = ap.addressed(r, approval); err != nil {
		return nil, err
	}
	if digestOf(a.statement) != a.Digest {
		return nil, errBadMessage.saying("what was signed is not what was asked")
	}
	a.signer, err = ap.acceptSigner(r.Context(), chain)
	return a, err
}

func (ap *AccessPoint) cancel(w http.ResponseWriter, r *http.Request, nonce string) error {
	f, err := ap.flow(r, nonce)
	if err != nil {
		return err
	}
	ap.forget(w, r, f)
	if f.Recipient != nil {
		redirect(w, f.Recipient.request().CancelURL())
		return nil
	}
	return ap.render(w, r, http.StatusOK, page{Name: "message", Heading: "cancelled", Message: "cancelled.text", Next: "/"})
}

// proceed ends a flow that has succeeded.
func (ap *AccessPoint) proceed(w http.ResponseWriter, r *http.Request, f flow) {
	ap.forget(w, r, f)
	redirect(w, cmp.Or(f.Next, "/"))
}

// checkID refuses a PID, a business or a name that could not be stored and shown.
func checkID(what, id string) error {
	if id == "" || len(id) > maxID || strings.ContainsFunc(id, programmsg.Hidden) {
		return ErrInvalid.saying("%s must be 1 to %d bytes of text that can be shown", what, maxID)
	}
	return nil
}

const maxID = 128
