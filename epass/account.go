package epass

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/store"
	"github.com/epassca/epassca/internal/token/envelope"
)

// account is a holder's record, opened.
type account struct {
	key        []byte
	version    uint64
	parameters parameters
	// fingerprint is that of the record that was opened.
	fingerprint string

	Format int `json:"format"`
	// The verifiers are hashes of the proofs, so that even an opened account lets nobody in.
	Password []byte `json:"password"`
	Code     []byte `json:"code"`
	Answers  []byte `json:"answers,omitempty"`
	// Epasses holds exactly one, for now.
	Epasses []epassRecord `json:"epasses"`
	// LastRequest is the digest of the request that made the latest change, by which its repetition is known.
	// That request held secrets which are stored nowhere, so its digest confirms no guess and names no ticket.
	LastRequest []byte `json:"last_request"`
	// SignedOnly is set, and never cleared, once the account has seen a client that signs its changes.
	SignedOnly bool `json:"signed_only,omitempty"`
	// Changes counts the times that the account was saved.
	Changes  uint64         `json:"changes,omitempty"`
	Replaced []replacedCode `json:"replaced,omitempty"`

	Renewals         allowance `json:"renewals,omitzero"`
	CodeRecoveries   allowance `json:"code_recoveries,omitzero"`
	AnswerRecoveries allowance `json:"answer_recoveries,omitzero"`
}

type epassRecord struct {
	MBUN   string `json:"mbun"`
	Serial []byte `json:"serial"`
	Wallet []byte `json:"wallet"`
	// Digest is the certificate's SHA-256 in an account that is SignedOnly, whose key then rests on no other record.
	Digest []byte `json:"digest,omitempty"`
}

// parameters are what anyone may ask about a username. They are a box in the envelope's label, which spares a login
// its second use of the token. In clear, a salt would lead a thief from a username to an MBUN.
type parameters struct {
	Password holderapi.KDF                 `json:"password"`
	Recovery *holderapi.RecoveryParameters `json:"recovery,omitempty"`
}

func (a *account) epass() *epassRecord { return &a.Epasses[0] }

func (a *account) setPassword(p holderapi.Password) {
	a.parameters.Password, a.Password = p.KDF, verifier(p.Proof)
}

func (a *account) setAnswers(answers *holderapi.Answers) {
	a.parameters.Recovery, a.Answers = nil, nil
	if answers != nil {
		a.parameters.Recovery = &holderapi.RecoveryParameters{Questions: answers.Questions, KDF: answers.KDF}
		a.Answers = verifier(answers.Proof)
	}
}

func verifier(proof []byte) []byte {
	sum := sha256.Sum256(proof)
	return sum[:]
}

func same(a, b []byte) bool { return len(a) > 0 && subtle.ConstantTimeCompare(a, b) == 1 }

func newMBUN() string { return hex.EncodeToString(holderapi.Random(16)) }

// decoyAccount has the size of a new one, and verifiers that nothing matches.
func decoyAccount() *account {
	random := func() []byte { return holderapi.Random(holderapi.HashSize) }
	return &account{
		key: random(), Format: format, Password: random(), Code: random(), Answers: random(), LastRequest: random(),
		SignedOnly: true, Changes: 1,
		parameters: parameters{Password: holderapi.NewKDF(), Recovery: madeUpRecovery(random())},
		Epasses:    []epassRecord{{MBUN: newMBUN(), Serial: holderapi.Random(16), Wallet: holderapi.Random(167), Digest: random()}},
	}
}

// madeUpRecovery chooses questions and a salt that follow from seed alone.
func madeUpRecovery(seed []byte) *holderapi.RecoveryParameters {
	var ids []string
	rank := map[string]uint64{}
	for _, q := range holderapi.Questions() {
		ids = append(ids, q.ID)
		rank[q.ID] = binary.BigEndian.Uint64(verifier(slices.Concat(seed, []byte(q.ID))))
	}
	slices.SortStableFunc(ids, func(a, b string) int { return cmp.Compare(rank[a], rank[b]) })
	ids = ids[:holderapi.QuestionCount]
	slices.Sort(ids)
	return &holderapi.RecoveryParameters{Questions: ids, KDF: holderapi.KDFWith(verifier(seed)[:holderapi.SaltSize])}
}

func (r *repository) sealAccount(key *envelope.Key, a *account) (store.Account, error) {
	record := store.Account{Key: a.key, Version: a.version}
	for _, e := range a.Epasses {
		record.MBUNs = append(record.MBUNs, e.MBUN)
	}
	plaintext, err := json.Marshal(a)
	if err == nil {
		record.Sealed, err = key.Seal(a.key, r.box(a.key, a.parameters), plaintext)
	}
	return record, err
}

// openLabel reads an account's parameters, without the token.
func (r *repository) openLabel(record store.Account) (e envelope.Envelope, p parameters, err error) {
	if e, err = envelope.Parse(record.Sealed); err == nil {
		err = r.unbox(record.Key, e.Label, &p)
	}
	return e, p, err
}

func (r *repository) openAccount(keys *keySet, record store.Account) (*account, error) {
	e, p, err := r.openLabel(record)
	if err != nil {
		return nil, err
	}
	plaintext, err := keys.open(record.Key, e)
	if err != nil {
		return nil, err
	}
	a := &account{key: record.Key, version: record.Version, parameters: p, fingerprint: record.Fingerprint()}
	if err := json.Unmarshal(plaintext, a); err != nil {
		return nil, err
	}
	return a, checkFormat("an account", a.Format)
}

// A name is how a request points at an account that may not exist: by username, or by a recovery ticket's MBUN.
type name struct {
	// key is the account's key for a username, and a keyed hash of the MBUN otherwise.
	key  []byte
	mbun string
}

func (s *Service) byUser(user []byte) name { return name{key: s.repo.hash("user", user)} }

func (s *Service) byMBUN(mbun string) name {
	return name{key: s.repo.hash("mbun", []byte(mbun)), mbun: mbun}
}

// find returns the named account, or the decoy.
func (s *Service) find(ctx context.Context, n name) (record store.Account, exists bool, err error) {
	if n.mbun != "" {
		record, err = s.store.AccountByMBUN(ctx, n.mbun)
	} else {
		record, err = s.store.Account(ctx, n.key)
	}
	if errors.Is(err, store.ErrNotFound) {
		return s.repo.keys.Load().decoy(n.key), false, nil
	}
	return record, err == nil, err
}

// load is find, and then has the token open what was found.
func (s *Service) load(ctx context.Context, n name) (a *account, exists bool, err error) {
	for {
		keys := s.repo.keys.Load()
		record, exists, err := s.find(ctx, n)
		if err != nil {
			return nil, false, err
		}
		// A rotation, perhaps on another node, may have brought the record's key or retired it.
		if a, err = s.repo.openAccount(keys, record); err == nil || !s.repo.superseded(ctx, keys) {
			// Even what did open is refused, or the answer would tell an account from its decoy.
			if missing := s.LacksKey(); missing != nil {
				return nil, false, missing
			}
			return a, exists, err
		}
	}
}

// parametersOf does the same work for every name, and makes up what the account lacks.
func (s *Service) parametersOf(ctx context.Context, n name) (parameters, error) {
	record, exists, err := s.find(ctx, n)
	if err != nil {
		return parameters{}, err
	}
	_, p, err := s.repo.openLabel(record)
	madeUp := parameters{
		Password: holderapi.KDFWith(s.repo.hash("made-up salt", n.key)[:holderapi.SaltSize]),
		Recovery: madeUpRecovery(s.repo.hash("made-up recovery", n.key)),
	}
	if !exists {
		p = madeUp
	} else if p.Recovery == nil {
		p.Recovery = madeUp.Recovery
	}
	return p, err
}
