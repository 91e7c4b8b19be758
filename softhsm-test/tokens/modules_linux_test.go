package tokens

import (
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/epassca/epassca/internal/testkit/e2e"
	"github.com/epassca/epassca/internal/testkit/tools"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

const (
	pin = "24681357"
	// Whether a module does ECDH depends on its version.
	eitherAlgorithm = "(hpke-p256|rsa-oaep)"
)

func (s *site) uri(label, module string) string {
	return "pkcs11:token=" + url.PathEscape(label) + "?module-path=" + url.PathEscape(module) + "&pin-source=" + s.write("pin", pin)
}

// initToken gives the module's first token a label and the PIN, and returns its URI.
func (s *site) initToken(module, officerPIN string) string {
	s.tool("pkcs11-tool", "--module", module, "--slot-index", "0", "--init-token", "--label", "life", "--so-pin", officerPIN)
	s.tool("pkcs11-tool", "--module", module, "--token-label", "life", "--login", "--login-type", "so", "--so-pin", officerPIN, "--init-pin", "--new-pin", pin)
	return s.uri("life", module)
}

func TestLifeOnNSS(t *testing.T) {
	s := newSite(t)
	s.env = append(s.env, "NSS_MIN_MP_PBE_ITERATION_COUNT=1", "NSS_MAX_MP_PBE_ITERATION_COUNT=1") // or each use of a key stretches the PIN
	uri := s.uri("NSS Certificate DB", tools.Find(t, "usr/lib/*/libsoftokn3.so"))
	s.tool("certutil", "-N", "-d", "sql:"+s.dir, "-f", "pin")
	s.live(life{uri: uri + "&module-init=configdir='sql:" + s.dir + "'"})
}

func TestLifeBehindP11Kit(t *testing.T) {
	s := newSite(t)
	s.env = append(s.env, "SOFTHSM2_CONF="+s.write("tokens/softhsm2.conf", "directories.tokendir = "+s.path("tokens")),
		"P11_KIT_SERVER_ADDRESS=unix:path="+s.path("socket"),
		"P11_KIT_PRIVATEDIR="+filepath.Dir(tools.Find(t, "usr/libexec/p11-kit/p11-kit-server")))
	s.initToken(softhsmtest.Library(t), "13572468")
	s.start("p11-kit.log", "", tools.Find(t, "usr/bin/p11-kit"), "server", "--foreground", "--name", s.path("socket"),
		"--provider", softhsmtest.Library(t), "pkcs11:token=life")
	s.await("socket")
	s.live(life{uri: s.uri("life", tools.Find(t, "usr/lib/*/pkcs11/p11-kit-client.so")), repository: eitherAlgorithm})
}

// A TPM holds three keys at a time, so it needs a resource manager. tpm2-abrmd on a private bus stands in for the kernel's.
func TestLifeOnTPM(t *testing.T) {
	s := newSite(t)
	bus := "unix:path=" + s.path("bus")
	s.env = append(s.env, "DBUS_SESSION_BUS_ADDRESS="+bus,
		"TPM2_PKCS11_TCTI=tabrmd:bus_type=session", "TPM2_PKCS11_STORE="+s.dir, "TPM2_PKCS11_BACKEND=esysdb", "TPM2_PKCS11_LOG_LEVEL=0")
	s.start("swtpm.log", "", tools.Find(t, "usr/bin/swtpm"), "socket", "--tpm2", "--tpmstate", "dir="+s.dir, "--flags", "not-need-init,startup-clear",
		"--server", "type=unixio,path="+s.path("tpm"), "--ctrl", "type=unixio,path="+s.path("tpm.ctrl"))
	s.start("bus.log", bus, tools.Find(t, "usr/bin/dbus-daemon"), "--nofork", "--print-address", "--config-file", s.write("bus.conf",
		`<busconfig><listen>`+bus+`</listen><policy context="default">
			<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
		</policy></busconfig>`))
	s.await("tpm")
	s.await("tpm.ctrl")
	s.start("abrmd.log", "on_name_acquired", "env", "G_MESSAGES_DEBUG=all", tools.Find(t, "usr/sbin/tpm2-abrmd"),
		"--session", "--allow-root", "--max-transients=100", "--tcti=swtpm:path="+s.path("tpm"))
	s.live(life{uri: s.initToken(tools.Find(t, "usr/lib/*/libtpm2_pkcs11.so.1"), "13572468"), repository: eitherAlgorithm})
}

// opencryptoki's paths and its shared memory's name are compiled in. So the test runs itself again in namespaces where
// they are its own, and whose processes all end with it.
func TestLifeOnOpencryptoki(t *testing.T) {
	s := newSite(t)
	if os.Getenv(binaryVariable) == "" {
		cmd := exec.Command("/proc/self/exe", "-test.run=^"+t.Name()+"$", "-test.v")
		cmd.Env = append(os.Environ(), binaryVariable+"="+s.binary)
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWIPC | syscall.CLONE_NEWPID, Pdeathsig: syscall.SIGKILL}
		if os.Geteuid() != 0 {
			cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
			cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
			cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
		}
		if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS") {
			t.Fatalf("in its namespaces: %v\n%s", err, out)
		}
		return
	}
	if os.Getpid() != 1 {
		t.Fatalf("%s is set outside the test's namespaces", binaryVariable)
	}
	e2e.Must(t, syscall.Mount("", "/", "", syscall.MS_REC|syscall.MS_PRIVATE, ""))
	e2e.Must(t, syscall.Mount("proc", "/proc", "proc", syscall.MS_NOSUID|syscall.MS_NODEV|syscall.MS_NOEXEC, ""))
	daemon := tools.Find(t, "usr/sbin/pkcsslotd")
	s.write("etc/passwd", "root:x:0:0::/:/bin/sh\n")
	s.write("etc/group", "pkcs11:x:0:root\n")
	s.write("etc/opencryptoki/opencryptoki.conf", "version opencryptoki-3.1\nslot 0\n{\nstdll = libpkcs11_sw.so\n}\n")
	for _, dir := range []string{"var/lib/opencryptoki/swtok/TOK_OBJ", "var/lock/opencryptoki/swtok", "var/log/opencryptoki", "var/run", "run", "dev/shm"} {
		e2e.Must(t, os.MkdirAll(s.path(dir), 0o770))
	}
	for _, dir := range []string{"/etc", "/var", "/run", "/dev/shm"} {
		e2e.Must(t, syscall.Mount(s.path(dir), dir, "", syscall.MS_BIND, ""))
	}
	// The key of the shared memory is derived from the daemon's file, in its installed place.
	e2e.Must(t, syscall.Mount(filepath.Dir(daemon), "/usr/sbin", "", syscall.MS_BIND, ""))
	s.tool(daemon)
	s.await("var/run/pkcsslotd.socket")
	uri := s.initToken(tools.Find(t, "usr/lib/*/libopencryptoki.so.0"), "87654321") // the officer's PIN as it comes
	s.live(life{uri: uri, issuing: "(ecdsa-p256|rsa-3072)", repository: eitherAlgorithm})
}
