package daemon

import (
	"path/filepath"
	"slices"
	"syscall"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/operator/adminapi"
)

var errNoListenerCertificate = fault.New(fault.Unavailable, "no-tls-certificate", "the epass listener has no certificate that is valid now")

// vitals returns what only the daemon knows of its health.
func (n *node) vitals() adminapi.Vitals {
	v := adminapi.Vitals{Writes: n.writes.writable(), FailedWrites: n.writes.failures.Load()}
	var disk syscall.Statfs_t
	if n.Config.Database.URL == "" {
		if err := syscall.Statfs(filepath.Dir(n.Config.Path(n.Config.Database.Path)), &disk); err == nil && disk.Blocks > 0 {
			v.DiskFree = new(disk.Bavail * uint64(disk.Bsize))
		}
	}
	i := slices.IndexFunc(n.identities, func(id *tlsIdentity) bool { return id.listener == "epass" })
	if i < 0 {
		return v // it speaks plain HTTP
	}
	v.Listener = errNoListenerCertificate
	if c := n.identities[i].current.Load(); c != nil {
		v.ListenerNotAfter = c.Leaf.NotAfter
		if now := n.CA.Now(); !now.Before(c.Leaf.NotBefore) && !now.After(c.Leaf.NotAfter) {
			v.Listener = nil
		}
	}
	return v
}
