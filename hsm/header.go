package hsm

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/epassca/epassca/internal/base/atomicfile"
)

// SoftHSM keeps the key that encrypts a token's objects in a header file, which it empties and
// writes again at every login. A kill, a power cut or a full disk in between would lose every key.
const (
	headerFile      = "token.object"
	savedHeaderFile = "token.saved"
	// generationSize is the length of the counter that begins a header and changes with each write.
	generationSize = 8
	// rewriteTime is ample for a live process to fill a header that it has just emptied.
	rewriteTime = 100 * time.Millisecond
)

// protectHeaders saves a copy of each token's header, and puts it back where the header is empty.
func protectHeaders(tokensDir string) error {
	entries, _ := os.ReadDir(tokensDir) // SoftHSM reports a directory that it cannot read
	for _, entry := range entries {
		err := protectHeader(filepath.Join(tokensDir, entry.Name()))
		// SoftHSM passes over what is not a token or not ours, and so do we.
		if err != nil && entry.IsDir() && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	return nil
}

func protectHeader(tokenDir string) error {
	path, savedPath := filepath.Join(tokenDir, headerFile), filepath.Join(tokenDir, savedHeaderFile)
	saved, err := os.ReadFile(savedPath)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	header, err := os.ReadFile(path)
	if err == nil && len(header) == 0 {
		time.Sleep(rewriteTime)
		header, err = os.ReadFile(path)
	}
	switch {
	case err != nil:
		return err
	case len(header) == 0:
		// In place, so that a slow writer's newer header would still win.
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = f.Write(saved)
		return errors.Join(err, f.Sync(), f.Close())
	case len(header) < len(saved):
		return nil // a header only grows, so this one is damaged and must not replace the copy
	case len(header) == len(saved) && len(header) > generationSize && bytes.Equal(header[generationSize:], saved[generationSize:]):
		return nil
	}
	return atomicfile.Replace(savedPath, header, 0o600)
}
