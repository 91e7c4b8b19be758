package program

import (
	"bytes"
	"context"
	"crypto/ecdh"
	"crypto/x509"
	"encoding/json"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/epassca/epassca/internal/pki/certpath"
	"github.com/epassca/epassca/internal/protocol/programmsg"
)

// maxEvidenceSize leaves room for the CRLs of a path through a bridge.
const maxEvidenceSize = 64 << 20

// VerifyEvidence checks Evidence.Signed, or Evidence.Sealed with one of the program's encryption keys. It needs no
// network, store or clock: it repeats the program's checks as of the time that the program recorded and signed, so
// later renewal, revocation, expiry and replacement of keys change nothing. A refusal is ErrBadEvidence.
func VerifyEvidence(ctx context.Context, text string, roots []*x509.Certificate, keys ...ecdh.KeyExchanger) (*Evidence, error) {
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
	if err := e.verify(ctx, rawOf(roots)); ctx.Err() != nil {
		return nil, ctx.Err()
	} else if err != nil {
		return nil, ErrBadEvidence.saying("%v", err)
	}
	return e, nil
}

// verify fills e in from e.Signed.
func (e *Evidence) verify(ctx context.Context, anchors [][]byte) error {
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

	names := namespace{base: parentName(jws.Chain[0].RawIssuer), epass: d.EpassName}
	if err := e.checkKeeper(ctx, anchors, names, jws.Chain); err != nil {
		return err
	}
	if len(d.Policies) == 0 {
		return errors.New("the evidence names no policy")
	}
	v, err := certpath.New(certpath.Config{Anchors: anchors, Policies: d.Policies, RequireExplicitPolicy: true, Offline: true})
	if err != nil {
		return err
	}
	result, err := v.Replay(ctx, d.Proof)
	if err != nil {
		return err
	}
	if !bytes.Equal(result.Path[0].Raw, e.Certificate.Raw) {
		return errors.New("the proof is for another certificate than the signer's")
	}
	if e.Subject, err = names.subjectOf(e.Certificate, result.Path); err != nil {
		return err
	}
	return e.readGrounds(d.Grounds)
}

// checkKeeper checks that the evidence was signed by the program that the holder signed for. That certificate's status
// is left out: replacing a program's keys revokes it.
func (e *Evidence) checkKeeper(ctx context.Context, anchors [][]byte, names namespace, chain []*x509.Certificate) error {
	v, err := certpath.New(certpath.Config{Anchors: anchors, Revocation: certpath.NoRevocation, Offline: true})
	if err != nil {
		return err
	}
	keeper := chain[0]
	result, err := v.Validate(ctx, certpath.Request{Certificate: keeper.Raw, Intermediates: rawOf(chain[1:]), At: e.Time})
	if err != nil {
		return err
	}
	// Server and client certificates can have any name, but they have an extended key usage.
	if !names.allOurs(result.Path) || keeper.Subject.CommonName != e.Program || len(keeper.ExtKeyUsage) > 0 ||
		keeper.KeyUsage&x509.KeyUsageDigitalSignature == 0 ||
		!slices.ContainsFunc(keeper.URIs, func(u *url.URL) bool { return strings.TrimSuffix(u.String(), "/") == e.Origin }) {
		return errors.New("the evidence is not signed by the program that the statement was made for")
	}
	return nil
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
