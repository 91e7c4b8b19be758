package programmsg

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"time"

	"github.com/epassca/epassca/internal/protocol/holderapi"
)

// The types of what a result holds, and its limit.
const (
	ApprovalType  = "epass-approval+jwt"
	ReferralType  = "epass-referral+jwt"
	MaxResultSize = 64 << 10
)

// Approval is a statement as it is signed, for one program.
type Approval struct {
	Statement
	Audience string `json:"aud"`
	Origin   string `json:"origin"`
	IssuedAt int64  `json:"iat"`
}

// Approve signs a statement and returns the result for p. chain starts with key's certificate.
func Approve(s Statement, p *Program, key crypto.Signer, chain []*x509.Certificate, now time.Time) (string, error) {
	jws, err := Sign(ApprovalType, Approval{Statement: s, Audience: p.Name, Origin: p.Origin, IssuedAt: now.Unix()}, key, chain)
	if err != nil {
		return "", err
	}
	return Seal(jws, p.Encryption)
}

// ReadApproval checks an approval's form, and its signature under the first certificate of the chain that it returns.
// Nothing has vouched for that certificate yet.
func ReadApproval(compact string) (*Approval, []*x509.Certificate, error) {
	a := new(Approval)
	jws, err := Parse(compact, ApprovalType, true, a)
	if err != nil {
		return nil, nil, err
	}
	if err := a.Check(); err != nil {
		return nil, nil, err
	}
	if err := jws.Verify(jws.Chain[0].PublicKey); err != nil {
		return nil, nil, err
	}
	return a, jws.Chain, nil
}

// Digest names a message.
func Digest(compact string) string {
	sum := sha256.Sum256([]byte(compact))
	return b64.EncodeToString(sum[:])
}

// Referral is what one program tells another about a person who has consented.
type Referral struct {
	Approval
	Issuer string `json:"iss"`
	// Consent is the Digest of the person's approval.
	Consent string `json:"consent"`
}

// ReadReferral checks a referral against the public list, and returns it with the program that made it.
func ReadReferral(compact string, list holderapi.ProgramList) (*Referral, *Program, error) {
	r := new(Referral)
	jws, err := Parse(compact, ReferralType, false, r)
	if err != nil {
		return nil, nil, err
	}
	if err := r.Check(); err != nil {
		return nil, nil, err
	}
	if sum, err := b64.DecodeString(r.Consent); err != nil || len(sum) != sha256.Size || r.Purpose != PurposeRefer {
		return nil, nil, malformed("a referral has the purpose %q and the SHA-256 of a consent", PurposeRefer)
	}
	p, err := Find(list, r.Issuer)
	if err != nil {
		return nil, nil, err
	}
	if err := jws.Verify(p.Signing); err != nil {
		return nil, nil, err
	}
	return r, p, nil
}
