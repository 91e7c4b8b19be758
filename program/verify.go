package program

import (
	"bytes"
	"context"
	"crypto/ecdh"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/epassca/epassca/internal/pki/certpath"
	"github.com/epassca/epassca/internal/pki/dn"
	"github.com/epassca/epassca/internal/protocol/certkind"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// maxEvidenceSize leaves room for the CRLs of a path through a bridge.
const maxEvidenceSize = 64 << 20

// VerifyEvidence checks Evidence.Signed, or Evidence.Sealed with one of the program's encryption keys. It needs no
// network, store or clock: it repeats the program's checks as of the time that the program recorded and signed, so
// later renewal, revocation, expiry and replacement of keys change nothing. A refusal is ErrBadEvidence.
//
// It accepts partners' people, and tells certificates apart by what the CA signed alone: see Evidence.Assumed.
func VerifyEvidence(ctx context.Context, text string, roots []*x509.Certificate, keys ...ecdh.KeyExchanger) (*Evidence, error) {
	return Trust{Roots: roots, Partners: true}.VerifyEvidence(ctx, text, keys...)
}

// VerifyEvidence is the function of that name, for a verifier who knows more of the appliance than its roots. The
// evidence must agree with each of Policies, EpassName and ProgramsName that is set.
func (t Trust) VerifyEvidence(ctx context.Context, text string, keys ...ecdh.KeyExchanger) (_ *Evidence, err error) {
	v := verifier{Trust: t}
	for _, name := range []struct {
		text string
		der  *[]byte
	}{{t.EpassName, &v.names.epass}, {t.ProgramsName, &v.names.programs}} {
		if name.text == "" {
			continue
		}
		if *name.der, err = dn.Parse(name.text); err != nil {
			return nil, ErrInvalid.saying("the base name %.100q: %v", name.text, err)
		}
	}
	return v.open(ctx, text, keys)
}

// verifier is what is known apart from the evidence.
type verifier struct {
	Trust
	names namespace
}

func (v verifier) open(ctx context.Context, text string, keys []ecdh.KeyExchanger) (*Evidence, error) {
	if len(text) > maxEvidenceSize {
		return nil, ErrBadEvidence.saying("the evidence is longer than %d bytes", maxEvidenceSize)
	}
	e := &Evidence{Signed: strings.Join(strings.Fields(text), "")} // mail may have wrapped it
	switch dots := strings.Count(e.Signed, "."); {
	case e.Signed == "":
		return nil, ErrBadEvidence.saying("it is empty")
	case dots != 2 && dots != 4:
		return nil, ErrBadEvidence.saying("it is cut short, or is not evidence: that is one compact JWS or JWE")
	case dots == 4:
		if len(keys) == 0 {
			return nil, ErrBadEvidence.saying("the evidence is encrypted, and needs the program's key")
		}
		var err error
		e.Sealed = e.Signed
		if e.Signed, err = programmsg.Open(e.Sealed, keys...); err != nil {
			return nil, ErrBadEvidence.from(err)
		}
	}
	if err := v.verify(ctx, e); ctx.Err() != nil {
		return nil, ctx.Err()
	} else if err != nil {
		return nil, ErrBadEvidence.saying("%v", err)
	}
	return e, nil
}

// verify fills e in from e.Signed.
func (v verifier) verify(ctx context.Context, e *Evidence) error {
	var d dossier
	jws, err := programmsg.Parse(e.Signed, evidenceType, true, &d)
	if err != nil {
		return err
	}
	if d.Version != evidenceVersion {
		return ErrBadEvidence.saying("the evidence has version %d, and this release reads version %d", d.Version, evidenceVersion)
	}
	if err := jws.Verify(jws.Chain[0].PublicKey); err != nil {
		return err
	}
	approval, chain, err := programmsg.ReadApproval(d.Approval)
	if err != nil {
		return err
	}
	e.ID, e.Time, e.PID, e.Program, e.Origin, e.Certificate = d.ID, d.Proof.Time, d.PID, approval.Audience, approval.Origin, chain[0]
	e.Purpose, e.Language, e.Title, e.Fields = approval.Purpose, approval.Lang, approval.Title, fieldsOf(approval.Statement)

	keeper := jws.Chain[0]
	v.names.base = certkind.Family(keeper.RawIssuer) // checkKeeper holds this against the anchor's name
	anchors := v.anchors()
	if len(anchors) == 0 {
		return errors.New("the program's certificate is not from the appliance whose roots were given")
	}
	if err := v.checkKeeper(ctx, e, anchors, jws.Chain); err != nil {
		return err
	}
	if err := v.checkSigner(ctx, e, anchors, d, keeper); err != nil {
		return err
	}
	return e.readGrounds(d.Grounds)
}

// anchors returns the roots that are the appliance's own. Under an outside root, issuing.pem also holds the CAs above
// it. If one has certified a root of another base name, then its own is not the appliance's.
func (v verifier) anchors() (anchors [][]byte) {
	roots := slices.Concat(v.Roots, v.RetiredRoots)
	for _, root := range roots {
		if named := v.names.namesOurCA(root.RawSubject); named && !above(root, roots) {
			anchors = append(anchors, root.Raw)
		} else if !named && v.names.namesOurCA(root.RawIssuer) {
			return nil
		}
	}
	return anchors
}

// checkKeeper checks that the evidence was signed by the program that the holder signed for. That certificate's status
// is left out: replacing a program's keys revokes it.
func (v verifier) checkKeeper(ctx context.Context, e *Evidence, anchors [][]byte, chain []*x509.Certificate) error {
	paths, err := certpath.New(certpath.Config{Anchors: anchors, Revocation: certpath.NoRevocation, Offline: true})
	if err != nil {
		return err
	}
	keeper := chain[0]
	result, err := paths.Validate(ctx, certpath.Request{Certificate: keeper.Raw, Intermediates: rawOf(chain[1:]), At: e.Time})
	if err != nil {
		return err
	}
	under := dn.Parent(keeper.RawSubject)
	if !v.names.allOurs(result.Path) || !certkind.LikeProgram(keeper) || keeper.Subject.CommonName != e.Program ||
		!slices.Contains(certkind.Origins(keeper), e.Origin) || (v.names.programs != nil && !dn.Equal(under, v.names.programs)) {
		return errors.New("the evidence is not signed by the program that the statement was made for")
	}
	if v.names.programs == nil && !certkind.IsUnit(under, v.names.base, "programs") {
		e.assumef("The evidence is a program's only if the base name of the appliance's programs is %+q.", dn.Format(under))
	}
	return nil
}

func (v verifier) checkSigner(ctx context.Context, e *Evidence, anchors [][]byte, d dossier, keeper *x509.Certificate) error {
	policies := v.Policies
	if len(policies) == 0 {
		policies = d.Policies
	}
	if len(policies) == 0 {
		return errors.New("the evidence names no policy")
	}
	paths, err := certpath.New(certpath.Config{Anchors: anchors, Policies: policies, RequireExplicitPolicy: true, Offline: true})
	if err != nil {
		return err
	}
	result, err := paths.Replay(ctx, d.Proof)
	if err != nil {
		return err
	}
	if !bytes.Equal(result.Path[0].Raw, e.Certificate.Raw) {
		return errors.New("the proof is for another certificate than the signer's")
	}
	if e.Subject, err = v.names.subjectOf(e.Certificate, result.Path); err != nil {
		return err
	}
	switch {
	case holderapi.IsMBUN(e.Subject):
		if v.names.epass == nil && !certkind.PlainlyEpass(e.Certificate) {
			e.assumef("The signer is a holder only if the appliance's epass base name is %+q.", dn.Format(dn.Parent(e.Certificate.RawSubject)))
		}
	case !v.Partners:
		return errors.New("the signer is a partner's person, not a holder")
	case len(v.Policies) == 0 && !slices.ContainsFunc(keeper.Policies, func(p x509.OID) bool { return slices.Contains(result.Policies, p.String()) }):
		e.assumef("The signer counts only if a partner's people are accepted under the policy %s.", strings.Join(result.Policies, " or "))
	}
	return nil
}

func (e *Evidence) assumef(format string, args ...any) {
	e.Assumed = append(e.Assumed, fmt.Sprintf(format, args...))
}

func (e *Evidence) readGrounds(text string) error {
	if text == "" && e.Purpose != programmsg.PurposeEnrol {
		return nil
	}
	var g grounds
	if e.Purpose != programmsg.PurposeEnrol || programmsg.Digest(text) != e.Value(referenceField) ||
		json.Unmarshal([]byte(text), &g) != nil || (g.PID != e.PID && g.Method != byBusiness) {
		return errors.New("the grounds of the enrolment are not those that the holder signed for")
	}
	e.Method, e.Grounds = g.Method, g.Fields
	return nil
}
