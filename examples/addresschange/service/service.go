// Package service is the paper's Address Change Online, built on package program. Its records are fictitious.
package service

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"

	"github.com/epassca/epassca/program"
	"github.com/epassca/epassca/program/boltstore"
)

// purpose tells this service's one form from any other evidence.
const purpose = "address-change"

// Options say where the service's files are.
type Options struct {
	// KeysDir is the directory that 'epassca program add' completed, and RootFile the appliance's root.pem.
	KeysDir, RootFile string
	// StoreFile defaults to program.db in KeysDir.
	StoreFile string
	// Store, if it is set, takes the place of that file. The caller closes it.
	Store program.Store
	// These are as in program.Config.
	RecoveryTickets, CRLOnly bool
	Log                      *slog.Logger
}

// Service is an http.Handler for the whole of the program's origin.
type Service struct {
	keys *program.Keys
	ap   *program.AccessPoint
	mux  *http.ServeMux
	log  *slog.Logger
	// opened is nil if the store is the caller's.
	opened *boltstore.Store

	mu sync.Mutex
	// files stand in for the department's database, by PID.
	files map[string]file
}

// file is what changes about a taxpayer.
type file struct {
	Name    string
	Address address
	// Receipt is the ID of the form that set Address, or "".
	Receipt string
	// Notice is the key of a phrase. A department would send a letter.
	Notice string
}

type address struct{ Street, City, Province, PostalCode string }

// Open reads the keys and opens the store.
func Open(ctx context.Context, o Options) (_ *Service, err error) {
	s := &Service{mux: http.NewServeMux(), log: cmp.Or(o.Log, slog.Default()), files: map[string]file{}}
	if s.keys, err = program.LoadKeys(o.KeysDir); err != nil {
		return nil, err
	}
	roots, err := program.ReadCertificates(o.RootFile)
	if err != nil {
		return nil, err
	}
	if o.Store == nil {
		if s.opened, err = boltstore.Open(cmp.Or(o.StoreFile, filepath.Join(o.KeysDir, "program.db"))); err != nil {
			return nil, err
		}
		o.Store = s.opened
	}
	s.ap, err = program.New(ctx, program.Config{
		Keys: s.keys, Trust: program.Trust{Roots: roots}, Store: o.Store, Title: phrases["title"],
		Questions: questions, Identifier: program.IdentifierFunc(identify), Accept: s.accept, Notify: s.notify,
		RecoveryTickets: o.RecoveryTickets, CRLOnly: o.CRLOnly, Log: s.log,
	})
	if err == nil {
		err = s.load(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}

	s.mux.Handle("/epass/", s.ap)
	s.mux.HandleFunc("GET /{$}", s.welcome)
	s.mux.Handle("GET /address", s.ap.Protect(http.HandlerFunc(s.show)))
	s.mux.Handle("GET /address/change", s.ap.Protect(http.HandlerFunc(s.edit)))
	s.mux.Handle("POST /address/change", s.ap.Protect(http.HandlerFunc(s.edit)))
	s.mux.Handle("GET /receipt", s.ap.Protect(http.HandlerFunc(s.receipt)))
	s.mux.Handle("GET /receipt/download", s.ap.Protect(http.HandlerFunc(s.download)))
	s.mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) { s.fail(w, r, program.ErrNotFound) })
	return s, nil
}

// load starts from the sample records and carries out the stored forms again, since the files are in memory only.
func (s *Service) load(ctx context.Context) error {
	for _, t := range taxpayers {
		s.files[t.pid] = file{Name: t.name, Address: t.address}
		for e, err := range s.ap.AllEvidence(ctx, t.pid) {
			if errors.Is(err, program.ErrBadEvidence) {
				s.log.Warn("passing over stored evidence", "error", err)
				continue
			} else if err == nil {
				err = s.accept(ctx, e)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// accept changes the address to what was signed. The kit has checked that e.PID signed it.
func (s *Service) accept(_ context.Context, e *program.Evidence) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// IDs sort in order of acceptance, so of two forms that arrive together the later wins.
	if f := s.files[e.PID]; e.Purpose == purpose && e.ID > f.Receipt {
		f.Address, f.Receipt = address{e.Value("street"), e.Value("city"), e.Value("province"), e.Value("postal-code")}, e.ID
		s.files[e.PID] = f
	}
	return nil
}

func (s *Service) notify(_ context.Context, n program.Notice) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := phrases["notice."+string(n.Kind)]; ok {
		f := s.files[n.PID]
		f.Notice = "notice." + string(n.Kind)
		s.files[n.PID] = f
	}
	return nil
}

func (s *Service) fileOf(r *http.Request) file {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.files[program.SessionOf(r).PID]
}

// Origin is the one that the program is registered with. Browsers have to reach the service there.
func (s *Service) Origin() string { return s.keys.Origin }

func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.mux.ServeHTTP(w, r) }

// Close releases the store's file, if there is one.
func (s *Service) Close() error {
	if s.opened == nil {
		return nil
	}
	return s.opened.Close()
}
