package epass

import (
	"context"
	"errors"
)

// LockoutRow returns the name of the row that holds an MBUN's lockouts.
func (s *Service) LockoutRow(ctx context.Context, mbun string) (string, error) {
	g, err := s.accountGuard(ctx, mbun)
	return g.row.Name, err
}

// MadeUpFor returns what this service derives from the key of an account that it does not have.
func (s *Service) MadeUpFor(ctx context.Context, key []byte) (map[string]string, error) {
	p, err := s.parametersOf(ctx, name{key: key})
	g, guardErr := s.strangerGuard(ctx, name{key: key})
	if err := errors.Join(err, guardErr); err != nil {
		return nil, err
	}
	return map[string]string{
		"password's salt": string(p.Password.Salt), "answers' salt": string(p.Recovery.KDF.Salt), "lockout": string(g.key) + string(g.Tag),
	}, nil
}

// Unbox opens a box with this service's key.
func (s *Service) Unbox(place, box []byte) error { return s.repo.unbox(place, box, new(any)) }
