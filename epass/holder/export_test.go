package holder

import "github.com/epassca/epassca/internal/protocol/holderapi"

// Hurry has the client stretch with something else than PBKDF2, and not pause between attempts.
func (c *Client) Hurry(stretch holderapi.Stretcher) { c.stretch, c.pause = stretch, 0 }
