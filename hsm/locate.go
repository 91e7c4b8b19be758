package hsm

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/epassca/epassca/internal/base/fault"
)

const softHSMModuleVariable = "EPASSCA_SOFTHSM_MODULE"

// libraryDirs lists where Debian, Fedora, Homebrew and source builds put PKCS#11 modules.
func libraryDirs() []string {
	machine := map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[runtime.GOARCH]
	var dirs []string
	for _, lib := range []string{"/usr/lib/" + machine + "-linux-gnu", "/usr/lib64", "/usr/lib", "/usr/local/lib", "/opt/homebrew/lib"} {
		dirs = append(dirs, lib+"/softhsm", lib+"/pkcs11", lib)
	}
	return dirs
}

func findLibrary(name string) string {
	for _, dir := range libraryDirs() {
		for _, file := range []string{name + ".so", "lib" + name + ".so", name + ".dylib", "lib" + name + ".dylib"} {
			if path, err := resolveLibrary(filepath.Join(dir, file)); err == nil {
				return path
			}
		}
	}
	return ""
}

func noModule(format string, args ...any) *fault.Error {
	return fault.New(fault.NotFound, "token-module", format, args...)
}

// resolveLibrary follows links, so that two names of one library share one module.
func resolveLibrary(path string) (string, error) {
	resolved, err := realPath(path)
	if err != nil {
		return "", noModule("cannot find the PKCS#11 module %q", path).WithCause(err).
			WithHint("install the token's library, or correct its path")
	}
	if info, err := os.Stat(resolved); err != nil || !info.Mode().IsRegular() {
		return "", noModule("the PKCS#11 module %q is not a file", path)
	}
	return resolved, nil
}

func realPath(path string) (string, error) {
	abs, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(abs)
}

// SoftHSMModule returns the path of the SoftHSM library: the one that EPASSCA_SOFTHSM_MODULE names,
// or else the installed one.
func SoftHSMModule() (string, error) {
	if path := os.Getenv(softHSMModuleVariable); path != "" {
		resolved, err := resolveLibrary(path)
		if err != nil {
			return "", fault.As(err).WithHint("correct or unset %s", softHSMModuleVariable)
		}
		return resolved, nil
	}
	if path := findLibrary("softhsm2"); path != "" {
		return path, nil
	}
	return "", noModule("SoftHSM is not installed").WithHint(
		"install it (apt install softhsm2, dnf install softhsm, brew install softhsm), or set %s to its library",
		softHSMModuleVariable)
}

func modulePath(u URI, softHSMDir string) (string, error) {
	switch path, name := u.attrs["module-path"], u.attrs["module-name"]; {
	case path != "":
		return resolveLibrary(path)
	case name != "": // RFC 7512 §2.4: the name is case-insensitive and has no prefix or suffix
		for _, name := range []string{name, strings.ToLower(name)} {
			if path := findLibrary(name); path != "" {
				return path, nil
			}
		}
		return "", noModule("no PKCS#11 module named %q is installed", name).
			WithHint("give the library's full path as module-path")
	case softHSMDir != "":
		return SoftHSMModule()
	}
	return "", badURI("names no module")
}
