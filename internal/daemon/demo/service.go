package demo

import (
	"crypto/rand"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/examples/addresschange/service"
	"github.com/epassca/epassca/internal/daemon/demo/walk"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

// changeAddress runs the example service at address, with the keys in tax, and takes a new holder through it as a
// browser would. It leaves the signed form in evidence.jws.
func (s *stage) changeAddress(address, epassURL string) (err error) {
	rootFile := filepath.Join(s.dir, "ca", "root.pem")
	root, err := pkifile.ReadCertificate(rootFile)
	if err != nil {
		return err
	}
	roots := x509.NewCertPool()
	roots.AddCert(root)
	client, err := holder.New(holder.Config{URL: epassURL, Roots: roots})
	if err != nil {
		return err
	}
	program, err := service.Open(s.ctx, service.Options{KeysDir: filepath.Join(s.dir, "tax"), RootFile: rootFile, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, program.Close()) }()
	l, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	server := &http.Server{Handler: program, ReadTimeout: time.Minute}
	defer server.Close()
	go func() { _ = server.Serve(l) }() // if it stops, the walk fails

	outcome, err := walk.Run(s.ctx, program.Origin(), client, "mover", rand.Text(), s.show)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(s.dir, "evidence.jws"), []byte(outcome.Evidence), 0o600)
}
