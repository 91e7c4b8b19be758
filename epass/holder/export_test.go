package holder

import "github.com/epassca/epassca/internal/wire"

// Hurry has the client stretch with something else than PBKDF2, and not pause between attempts.
func (c *Client) Hurry(stretch wire.Stretcher) { c.stretch, c.pause = stretch, 0 }
