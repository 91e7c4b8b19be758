// Package pkifile reads the files that people bring: certificates, requests, CRLs, keys and text, in whatever
// wrapping their tools and their mail gave them. Its errors never quote a file's content.
package pkifile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/epassca/epassca/internal/base/fault"
)

// Limits on what is read, in bytes of the file as it is stored.
const (
	MaxCertificatesSize = 8 << 20
	MaxRequestSize      = 256 << 10
	MaxCRLSize          = 128 << 20
	MaxKeySize          = 256 << 10
	MaxSecretSize       = 4 << 10
)

const (
	// MaxObjects is the most certificates, CRLs and other objects in one file.
	MaxObjects = 4096
	// maxDepth bounds the nesting of BER's indefinite lengths.
	maxDepth = 32
)

var errEmpty = fault.New(fault.Invalid, "empty-file", "the file is empty")

// Read returns the content of a file or pipe of at most limit bytes. The error for a missing file matches
// fs.ErrNotExist.
func Read(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, unreadable(path, err)
	}
	defer f.Close()
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, unreadable(path, err)
	case info.IsDir():
		return nil, fault.New(fault.Invalid, "wrong-file-kind", "%s is a directory, not a file", path)
	case info.Size() > limit:
		return nil, inFile(path, tooLarge(limit))
	}
	buf := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	if _, err := buf.ReadFrom(io.LimitReader(f, limit+1)); err != nil {
		return nil, unreadable(path, err)
	}
	if int64(buf.Len()) > limit {
		return nil, inFile(path, tooLarge(limit))
	}
	return buf.Bytes(), nil
}

func unreadable(path string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	// A key pasted in place of its file's name must not come back in the message.
	if privateKeyLine.MatchString(path) {
		return fault.New(fault.Invalid, "unreadable-file", "a private key was given in place of a file's name")
	}
	if errors.Is(err, fs.ErrNotExist) {
		return fault.New(fault.NotFound, "no-such-file", "cannot read %q", path).WithCause(err)
	}
	return fault.New(fault.Invalid, "unreadable-file", "cannot read %q", path).WithCause(err)
}

func tooLarge(limit int64) error {
	size := fmt.Sprintf("%d bytes", limit)
	if limit%(1<<20) == 0 {
		size = fmt.Sprintf("%d MiB", limit>>20)
	} else if limit%(1<<10) == 0 {
		size = fmt.Sprintf("%d KiB", limit>>10)
	}
	return fault.New(fault.TooLarge, "file-too-large", "the file is larger than the limit of %s", size)
}

func malformed(format string, args ...any) *fault.Error {
	return fault.New(fault.Invalid, "malformed-file", format, args...)
}

// inFile puts the file's name before a fault's message.
func inFile(path string, err error) error {
	f := fault.As(err)
	if f == nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	named := *f
	named.Message = path + ": " + f.Message
	return &named
}

func readWith[T any](path string, limit int64, parse func([]byte) (T, error)) (T, error) {
	data, err := Read(path, limit)
	if err != nil {
		var zero T
		return zero, err
	}
	v, err := parse(data)
	if err != nil {
		return v, inFile(path, err)
	}
	return v, nil
}
