package adminapi

import (
	"context"
	"slices"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/crl"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/store"
)

// The operations on CRLs.
var (
	CRLList    = define("crl/list", everyoneReads, noApproval, crlList)
	CRLShow    = define("crl/show", everyoneReads, noApproval, crlShow)
	CRLPublish = define("crl/publish", officers, noApproval, crlPublish)
)

// Names picks things by name; none means all.
type Names struct {
	Names []string `json:"names,omitempty"`
}

// CRLs is a list of CRLs.
type CRLs struct {
	CRLs []crl.Info `json:"crls"`
}

func crlList(ctx context.Context, b *Backend, in Names) (CRLs, error) {
	all, err := b.CRLs.List(ctx)
	return CRLs{slices.DeleteFunc(all, func(i crl.Info) bool {
		return len(in.Names) > 0 && !slices.Contains(in.Names, i.Name)
	})}, err
}

// CRLRequest asks for a CRL's first Limit entries, and perhaps the CRL itself.
type CRLRequest struct {
	Name    string `json:"name"`
	Limit   int    `json:"limit"`
	WithDER bool   `json:"with_der,omitempty"`
}

// CRLDetail is one issue of a CRL.
type CRLDetail struct {
	store.CRL
	URL     string     `json:"url"`
	Revoked []CRLEntry `json:"revoked"`
	File    []byte     `json:"der,omitempty"`
}

// CRLEntry is one entry of a CRL.
type CRLEntry struct {
	Serial    string    `json:"serial"`
	RevokedAt time.Time `json:"revoked_at"`
	Reason    string    `json:"reason"`
}

func crlShow(ctx context.Context, b *Backend, in CRLRequest) (CRLDetail, error) {
	if in.Limit < 0 || in.Limit > config.MaxPartitionSize {
		return CRLDetail{}, fault.New(fault.Invalid, "too-large", "the limit must be from 0 to %d entries", config.MaxPartitionSize)
	}
	f, err := b.CRLs.File(ctx, in.Name)
	if err != nil {
		return CRLDetail{}, err
	}
	out := CRLDetail{CRL: f.CRL, URL: b.CA.CRLURL(f.Name), Revoked: []CRLEntry{}}
	out.Earlier = nil
	if in.WithDER {
		out.File = f.DER
	}
	err = f.First(in.Limit, func(serial store.Serial, r store.Revocation) {
		out.Revoked = append(out.Revoked, CRLEntry{serial.String(), r.At, ca.Reason(r.Reason).String()})
	})
	return out, err
}

func crlPublish(ctx context.Context, b *Backend, in Names) (CRLs, error) {
	if err := b.CRLs.Publish(ctx, in.Names...); err != nil {
		return CRLs{}, err
	}
	return crlList(ctx, b, in)
}
