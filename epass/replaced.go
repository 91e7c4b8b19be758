package epass

import (
	"context"
	"encoding/hex"
	"slices"
	"time"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/serve/problem"
	"github.com/epassca/epassca/internal/store"
)

const (
	replacedCodeLasts = 30 * oneDay
	// The CA cannot tell which of the replaced codes is the holder's, so it drops none: with this many, it refuses to
	// replace another. Recovery by answers has room of its own beyond that.
	maxReplacedCodes        = 16
	maxReplacedCodesAnswers = maxReplacedCodes + recoveriesPerDay
)

// replacedCode is a recovery code that was replaced without being shown, and so perhaps by a thief. It can only revoke.
type replacedCode struct {
	Code  []byte `json:"code"`
	Until int64  `json:"until"`
}

// setCode replaces the recovery code, and forgets the old one.
func (a *account) setCode(proof []byte) {
	a.Code = verifier(proof)
	a.Replaced = slices.DeleteFunc(a.Replaced, func(r replacedCode) bool { return same(r.Code, a.Code) })
}

// keepCode lets the present code go on revoking after it is replaced, unless the account has most such codes already.
func (a *account) keepCode(now time.Time, most int) error {
	a.Replaced = slices.DeleteFunc(a.Replaced, func(r replacedCode) bool { return r.Until <= now.Unix() })
	if len(a.Replaced) >= most {
		return problem.RetryAfter(
			fault.New(fault.TooMany, "code-replaced-too-often", "the recovery code has been replaced %d times in 30 days", len(a.Replaced)).
				WithHint("if that was not you, someone has your password: revoke the epass with the last code that you saved"),
			time.Unix(a.Replaced[len(a.Replaced)-most].Until, 0).Sub(now))
	}
	a.Replaced = append(a.Replaced, replacedCode{Code: a.Code, Until: now.Add(replacedCodeLasts).Unix()})
	return nil
}

func (a *account) wasCode(now time.Time, offered []byte) bool {
	return slices.ContainsFunc(a.Replaced, func(r replacedCode) bool { return same(offered, r.Code) && now.Unix() < r.Until })
}

// forwards lead from a former username and a replaced code to the boxed MBUN, since the holder of that code does not
// know what a thief has renamed the account to. They only find the account, which then judges the code.
var forwards = store.Declare[[]byte](store.Kind{Name: "forward", Expires: true})

func (s *Service) forwardOf(ctx context.Context, accountKey, code []byte) (place []byte, row store.Row[[]byte], err error) {
	place = s.repo.hash("forward", slices.Concat(accountKey, code))
	row, err = forwards.Get(ctx, s.store, hex.EncodeToString(place))
	return place, row, err
}

// forward adds to change a forward for each replaced code of an account that is about to be renamed.
func (s *Service) forward(ctx context.Context, a *account, change *store.Change) error {
	for _, r := range a.Replaced {
		place, row, err := s.forwardOf(ctx, a.key, r.Code)
		if err != nil {
			return err
		}
		row.Expires = time.Unix(r.Until, 0).Truncate(oneDay).Add(oneDay)
		change.Documents = append(change.Documents, row.With(s.repo.box(place, a.epass().MBUN)))
	}
	return nil
}

// toRevoke returns the name of the account that a revocation is meant for.
func (s *Service) toRevoke(ctx context.Context, r *holderapi.RecoveryProof) (name, error) {
	user := s.byUser(r.User)
	place, row, err := s.forwardOf(ctx, user.key, verifier(r.Proof))
	if err != nil || row.Version == 0 {
		return user, err
	}
	var mbun string
	err = s.repo.unbox(place, row.Record, &mbun)
	return s.byMBUN(mbun), err
}
