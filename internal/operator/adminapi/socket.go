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
	"runtime"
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

// peer is the user at the other end of the socket.
type peer struct {
	uid   int
	known bool
	actor string
}

type peerKey struct{}

// SocketActor is the ConnContext of the socket's http.Server, and of no other. It asks the kernel who is calling.
func SocketActor(ctx context.Context, conn net.Conn) context.Context {
	p := peer{actor: "unix"}
	if p.uid, p.known = peerUID(conn); p.known {
		p.actor = localActor(p.uid)
	} else if runtime.GOOS == "linux" {
		return ctx // a stranger; elsewhere the socket's mode is all that there is
	}
	return context.WithValue(ctx, peerKey{}, p)
}

// LocalActor attributes changes to a user of this machine.
func LocalActor(ctx context.Context, uid int) context.Context {
	return audit.WithActor(ctx, localActor(uid))
}

func localActor(uid int) string {
	name := strconv.Itoa(uid)
	if u, err := user.LookupId(name); err == nil {
		name = u.Username
	}
	return "unix:" + name
}
