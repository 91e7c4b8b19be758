package adminapi

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"

	"github.com/epassca/epassca/internal/audit"
)

const (
	socketName = "admin.sock"
	// maxSocketPath is the least that Unix systems allow.
	maxSocketPath = 103
)

// atSocket calls use with a path to dir's socket that is short enough, however deep dir is.
func atSocket(dir string, use func(path string) error) error {
	path := filepath.Join(dir, socketName)
	if len(path) <= maxSocketPath {
		return use(path)
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer d.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", d.Fd(), socketName))
}

type socketListener struct {
	*net.UnixListener
	path string
}

func (l socketListener) Close() error {
	err := l.UnixListener.Close()
	if err == nil {
		err = os.Remove(l.path)
	}
	return err
}

// Listen opens the socket for the daemon's own user. The caller holds the directory's lock, so a socket that is
// there already is a dead daemon's.
func Listen(dir string) (net.Listener, error) {
	l := socketListener{path: filepath.Join(dir, socketName)}
	if err := os.Remove(l.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	err := atSocket(dir, func(path string) (err error) {
		l.UnixListener, err = net.ListenUnix("unix", &net.UnixAddr{Name: path})
		return err
	})
	if err != nil {
		return nil, err
	}
	l.SetUnlinkOnClose(false)
	if err := os.Chmod(l.path, 0o600); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// SocketActor is an http.Server's ConnContext. It attributes a connection's changes to the user at its other end.
func SocketActor(ctx context.Context, conn net.Conn) context.Context {
	uid, ok := peerUID(conn)
	if !ok {
		return audit.WithActor(ctx, "unix")
	}
	return LocalActor(ctx, uid)
}

// LocalActor attributes changes to a user of this machine.
func LocalActor(ctx context.Context, uid int) context.Context {
	name := strconv.Itoa(uid)
	if u, err := user.LookupId(name); err == nil {
		name = u.Username
	}
	return audit.WithActor(ctx, "unix:"+name)
}
