package crl

import (
	"bytes"
	"context"
	"os"
	"path/filepath"

	"github.com/epassca/epassca/internal/base/atomicfile"
)

// export brings the copy of a CRL in the export directory up to date. The caller holds l.busy.
func (p *Publisher) export(ctx context.Context, l *lane, name string) error {
	dir, number := p.cfg.Path(p.cfg.CRL.ExportDir), p.latest(name).Number
	if dir == "" || number == 0 {
		return nil
	}
	path := filepath.Join(dir, name+".crl")
	if _, err := os.Stat(path); err == nil && number == l.exported[name] {
		return nil
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	f, err := p.File(ctx, name)
	if err != nil {
		return err
	}
	// After a restart most files are right already, and rewriting them would send them all to the CDN again.
	if l.exported[name] != 0 || !holds(path, f.DER) {
		if err := atomicfile.Replace(path, f.DER, 0o644); err != nil {
			return err
		}
	}
	l.exported[name] = number
	return nil
}

func holds(path string, data []byte) bool {
	found, err := os.ReadFile(path)
	return err == nil && bytes.Equal(found, data)
}
