package epass

import (
	"context"
	"crypto/ecdsa"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/serve/httpcache"
	"github.com/epassca/epassca/internal/store"
)

// listLifetime is how long the public list may miss another node's change, or the revocation of a certificate.
const listLifetime = 5 * time.Second

// program is one version of a registry entry, parsed. It is never changed.
type program struct {
	Program
	version                   uint64
	signing, encryption       *x509.Certificate
	signingKey, encryptionKey *ecdsa.PublicKey
}

// programCache saves parsing. What is current is for the store to say, each time.
type programCache struct {
	byName sync.Map // name → *program
	// listing guards list, and is held while it is made, so that one made before an edit cannot outlast the edit.
	listing sync.Mutex
	list    *publicList
	// statuses saves the list two reads for each program. Tickets do not use it.
	statuses sync.Map // store.Serial → *store.Status, with no serial while it is being read
}

// listedStatus is the store's Status, remembered until forget. The caller holds listing.
func (s *Service) listedStatus(ctx context.Context, serial store.Serial) (store.Status, error) {
	known, reading := &s.programs.statuses, new(store.Status)
	if status, ok := known.Load(serial); ok && status.(*store.Status).Serial == serial {
		return *status.(*store.Status), nil
	}
	known.Store(serial, reading)
	status, err := s.store.Status(ctx, serial)
	if err == nil {
		known.CompareAndSwap(serial, reading, &status) // unless it changed meanwhile
	}
	return status, err
}

func (c *programCache) forget(e ca.Event) {
	if e.AnySerial {
		c.statuses.Clear()
	}
	for _, serial := range e.Serials {
		c.statuses.Delete(serial)
	}
}

type publicList struct {
	httpcache.JSON
	made time.Time
	// anyQuota is set if some program has one.
	anyQuota bool
}

func (c *programCache) parsed(doc store.Document) (*program, error) {
	if p, ok := c.byName.Load(doc.Name); ok && p.(*program).version == doc.Version {
		return p.(*program), nil
	}
	row, err := programs.Decode(doc)
	if err != nil {
		return nil, err
	}
	record := row.Record
	if err := checkFormat("the program "+doc.Name, record.Format); err != nil {
		return nil, err
	}
	signing, signingErr := x509.ParseCertificate(record.SigningCertificate)
	encryption, encryptionErr := x509.ParseCertificate(record.EncryptionCertificate)
	if err := errors.Join(signingErr, encryptionErr); err != nil {
		return nil, fmt.Errorf("the program %s is damaged: %w", doc.Name, err)
	}
	p := &program{
		Program: record.Program, version: doc.Version, signing: signing, encryption: encryption,
		// ProgramKeys.parse lets no other kind in.
		signingKey: signing.PublicKey.(*ecdsa.PublicKey), encryptionKey: encryption.PublicKey.(*ecdsa.PublicKey),
	}
	c.byName.Store(doc.Name, p)
	return p, nil
}

func (c *programCache) dropList() {
	c.listing.Lock()
	defer c.listing.Unlock()
	c.list = nil
}

func (s *Service) allPrograms(ctx context.Context) ([]*program, error) {
	docs, err := programs.All(ctx, s.store)
	if err != nil {
		return nil, err
	}
	all := make([]*program, len(docs))
	for i, doc := range docs {
		if all[i], err = s.programs.parsed(doc.Document); err != nil {
			return nil, err
		}
	}
	return all, nil
}

type statusReader func(context.Context, store.Serial) (store.Status, error)

// outOfService says why a program cannot use those of its certificates, or returns "".
func (s *Service) outOfService(ctx context.Context, read statusReader, p *program, certificates ...*x509.Certificate) (string, error) {
	if p.Disabled {
		return "it is disabled", nil
	}
	for _, cert := range certificates {
		status, err := read(ctx, store.SerialOf(cert.SerialNumber))
		if err != nil {
			return "", err
		}
		if is := standing(status, s.ca.Now()); is != standingActive {
			return "its certificate is " + is, nil
		}
	}
	return "", nil
}

func (s *Service) publicList(ctx context.Context) (*publicList, error) {
	s.programs.listing.Lock()
	defer s.programs.listing.Unlock()
	now := s.ca.Now()
	if l := s.programs.list; l != nil && now.Sub(l.made).Abs() < listLifetime {
		return l, nil
	}
	all, err := s.allPrograms(ctx)
	if err != nil {
		return nil, err
	}
	list := holderapi.ProgramList{Programs: []holderapi.Program{}}
	for _, p := range all {
		why, err := s.outOfService(ctx, s.listedStatus, p, p.signing, p.encryption)
		signingKey, signingErr := p.signingKey.Bytes()
		encryptionKey, encryptionErr := p.encryptionKey.Bytes()
		if err := errors.Join(err, signingErr, encryptionErr); err != nil {
			return nil, err
		} else if why == "" {
			list.Programs = append(list.Programs, holderapi.Program{
				Name: p.Name, Origin: p.Origin, DisplayName: holderapi.Text{English: p.NameEnglish, French: p.NameFrench},
				SigningKey: signingKey, EncryptionKey: encryptionKey,
			})
		}
	}
	body, err := json.Marshal(list)
	if err != nil {
		return nil, err
	}
	l := &publicList{JSON: httpcache.NewJSON(body), made: now, anyQuota: slices.ContainsFunc(all, func(p *program) bool { return p.DailyQuota > 0 })}
	s.programs.list = l
	return l, nil
}

// servePrograms sends the whole list to everyone, so that fetching it does not say which program a holder is using.
func (s *Service) servePrograms(w http.ResponseWriter, r *http.Request) error {
	l, err := s.publicList(r.Context())
	if err == nil {
		l.ServeHTTP(w, r)
	}
	return err
}
