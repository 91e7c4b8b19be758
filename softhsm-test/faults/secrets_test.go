package faults

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/epassca/epassca/internal/testkit/e2e"
)

func TestFileModes(t *testing.T) {
	t.Parallel()
	a := e2e.NewAppliance(t)
	a.MustTool("sh", "-c", `umask 022; mkdir "it's a copy" && cp -r ca/. "it's a copy"`)
	a.Dir = a.Path("it's a copy")
	a.Start().Stop()
	for name, mode := range map[string]fs.FileMode{".": 0o777, "epassca.toml": 0o664, "epassca.db": 0o644, "softhsm": 0o755, "softhsm/pin": 0o604} {
		must(t, os.Chmod(filepath.Join(a.Dir, name), mode))
		refusal := failsToStart(t, a)
		contains(t, name, refusal, fmt.Sprintf("%s (mode %04o)", filepath.Join(a.Dir, name), mode))
		_, remedy, _ := strings.Cut(refusal, "hint: run: ")
		a.MustTool("sh", "-c", remedy)
	}
	a.Start()
}

func TestUnderSystemd(t *testing.T) {
	t.Parallel()
	a := e2e.NewAppliance(t)
	credentials := a.Path("credentials")
	must(t, os.Mkdir(credentials, 0o750))
	manager, err := net.ListenPacket("unixgram", a.Path("notify"))
	must(t, err)
	defer manager.Close()
	must(t, manager.SetDeadline(time.Now().Add(3*e2e.Patience)))
	heard := func() string {
		message := make([]byte, 100)
		n, _, err := manager.ReadFrom(message)
		must(t, err)
		return string(message[:n])
	}
	a.Env = []string{"CREDENTIALS_DIRECTORY=" + credentials, "NOTIFY_SOCKET=" + a.Path("notify")}
	run := func() {
		start(t, a, nil, "--supervised")
		expect(t, "first", heard(), "READY=1")
		a.Run("status")
		a.Stop()
		expect(t, "last", heard(), "STOPPING=1")
	}
	credential := a.Write("credentials/epassca.pin", nil) // as the package leaves it
	run()
	must(t, errors.Join(os.Rename(filepath.Join(a.Dir, "softhsm", "pin"), credential), os.Chmod(credential, 0o440)))
	run()
}

func TestNoCoreDump(t *testing.T) {
	t.Parallel()
	a := e2e.NewAppliance(t)
	must(t, syscall.Mkfifo(a.Path("secrets"), 0o600))
	cmd := exec.Command("sh", "-c", `ulimit -c "$(ulimit -Hc)"; exec "$0" "$@"`, e2e.Binary(t),
		"holder", "login", "--url", a.EpassURL, "--ca", "ca/root.pem", "--username", "someone", "--secrets", "secrets")
	cmd.Dir, cmd.Env = a.Work, append(os.Environ(), "GOTRACEBACK=crash")
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Process.Kill() })
	var pipe *os.File
	e2e.Eventually(t, func() (err error) { // it opens once the command is waiting for its secrets
		pipe, err = os.OpenFile(a.Path("secrets"), os.O_WRONLY|syscall.O_NONBLOCK, 0)
		return err
	})
	defer pipe.Close()
	limits, err := os.ReadFile(fmt.Sprintf("/proc/%d/limits", cmd.Process.Pid))
	must(t, err)
	expect(t, "the limit is 0", regexp.MustCompile(`core file size +0 +0`).Match(limits), true)
	must(t, cmd.Process.Signal(syscall.SIGABRT))
	_ = cmd.Wait() // its state says how it ended
	if status := cmd.ProcessState.Sys().(syscall.WaitStatus); !status.Signaled() || status.CoreDump() {
		t.Errorf("it ended with %v", cmd.ProcessState)
	}
}

func TestSecretsStayIn(t *testing.T) {
	t.Parallel()
	var pin string
	r := newRig(t, func(r *rig) {
		text, err := os.ReadFile(r.file("softhsm/pin"))
		must(t, errors.Join(err, os.Remove(r.file("softhsm/pin"))))
		pin = strings.TrimSpace(string(text))
		r.Configure("log", `level = "debug"`)
		r.Env = []string{"EPASSCA_PIN=wrong" + pin}
		refusal := failsToStart(t, r.Appliance)
		expect(t, "a wrong PIN is shown", strings.Contains(refusal, pin), false)
		r.Env = []string{"EPASSCA_PIN=" + pin, "EPASSCA_ROOT_PIN=root" + pin}
	})
	// Root may read it, and finds no PIN. The daemon's own user may not.
	environ, err := os.ReadFile(fmt.Sprintf("/proc/%d/environ", r.Daemon.Pid))
	if strings.Contains(string(environ), pin) || (os.Getuid() != 0 && !errors.Is(err, fs.ErrPermission)) {
		t.Errorf("the environment can be read, or has a PIN: %v", err)
	}

	holder, ticket := newHolder(), r.ticket()
	cert, err := r.send(holder.Register(ticket))
	must(t, errors.Join(err, errOf(r.send(holder.Login()))))
	damaged := holder.Register(ticket)
	damaged.Body = damaged.Body[:len(damaged.Body)-1]
	said := fmt.Sprint(errOf(r.send(newHolder().Register(ticket))), errOf(r.send(holder.WrongLogin())), errOf(r.send(damaged)))
	metrics, err := e2e.Get(r.metricsURL + "/metrics")
	must(t, err)
	said += string(metrics) + r.Run("status", "--json")
	r.Stop()
	encode := base64.RawURLEncoding.EncodeToString
	for what, secret := range map[string]string{
		"the PIN": pin, "the ticket": ticket, "the proof": encode(holder.Keys.Proof), "the code": encode(holder.Code),
		"the user": encode(holder.User), "the MBUN": cert.Subject.CommonName,
	} {
		expect(t, what+" is shown", strings.Contains(said+r.Daemon.Log(), secret), false)
	}
}
