package daemon

import (
	"context"
	"path/filepath"
	"syscall"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/operator/adminapi"
)

var errNoListenerCertificate = fault.New(fault.Unavailable, "no-tls-certificate", "the epass listener has no certificate that is valid now")

// withVitals lets the operations under ctx see what only the daemon knows of its health.
func (a *Appliance) withVitals(ctx context.Context, identity *tlsIdentity) context.Context {
	return adminapi.WithVitals(ctx, func() adminapi.Vitals {
		v := adminapi.Vitals{Writes: a.writes.writable(), FailedWrites: a.writes.failures.Load()}
		var disk syscall.Statfs_t
		if a.Config.Database.URL == "" && syscall.Statfs(filepath.Dir(a.Config.Path(a.Config.Database.Path)), &disk) == nil && disk.Blocks > 0 {
			v.DiskFree = new(disk.Bavail * uint64(disk.Bsize))
		}
		if identity == nil {
			return v
		}
		v.Listener = errNoListenerCertificate
		if c := identity.current.Load(); c != nil {
			v.ListenerNotAfter = c.Leaf.NotAfter
			if now := a.CA.Now(); !now.Before(c.Leaf.NotBefore) && !now.After(c.Leaf.NotAfter) {
				v.Listener = nil
			}
		}
		return v
	})
}
