package program

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strings"
)

// ReadRecord decodes a stored record as its kind, and fails if the kit would lose any of it.
func (ap *AccessPoint) ReadRecord(ctx context.Context, key string) error {
	kind, _, _ := strings.Cut(key, "/")
	into := map[string]any{
		"program": new(string), "secret": new(string), "person": new(person), "subject": new(string), "business": new(business),
		"evidence": new(string), "session": new(sessionRecord), "spent": new(bool), "code": new(invitation),
		"enrolment": new(enrolment), "tally": new(tally),
	}[kind]
	var data json.RawMessage
	if c := ap.begin(ctx); !c.get(key, &data) {
		return fmt.Errorf("it is absent, expired or unreadable: %w", c.err)
	}
	if sealed := strings.Trim(string(data), `"`); kind == "enrolment" && !ap.unseal(key, sealed, &data) {
		return fmt.Errorf("cannot unseal %s", sealed)
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	return decoder.Decode(into)
}
