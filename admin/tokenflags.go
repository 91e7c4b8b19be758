package admin

import (
	"context"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/base/period"
)

const wrappableMeaning = "the keys are wrappable: they never leave the token in clear, but whoever may use a wrapping key in it " +
	"can export them under that key, to a spare device or to anywhere else. Guard wrapping keys as you would the CA's"

func timeoutFlag(cmd *cobra.Command, value *period.Period) {
	cmd.Flags().Var(periodFlag(value, ""), "token-timeout", "how long the token may take over a call, other than making a key (default 5s)")
}

func wrappableFlag(cmd *cobra.Command, value *bool) {
	cmd.Flags().BoolVar(value, "wrappable-keys", false, "make keys that the token can export under a wrapping key, where its backups need that")
}

// warnings returns a log that shows its warnings as notes.
func (a *app) warnings() *slog.Logger { return slog.New(noteHandler{slog.DiscardHandler, a}) }

type noteHandler struct {
	slog.Handler
	app *app
}

func (noteHandler) Enabled(_ context.Context, level slog.Level) bool { return level == slog.LevelWarn }

func (h noteHandler) Handle(_ context.Context, r slog.Record) error {
	text := r.Message
	r.Attrs(func(attr slog.Attr) bool {
		text += "; " + attr.Key + ": " + attr.Value.String()
		return true
	})
	h.app.notef("%s", text)
	return nil
}
