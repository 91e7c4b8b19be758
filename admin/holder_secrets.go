package admin

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/epassca/epassca/epass/holder"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/pki/pkifile"
	"github.com/epassca/epassca/internal/protocol/holderapi"
)

const (
	maxHolderFile = 64 << 10
	// promptTries is how often a prompt is repeated for an answer that cannot be used.
	promptTries = 3
)

// holderSecrets is the file of --secrets.
type holderSecrets struct {
	Password     string         `json:"password"`
	NewPassword  string         `json:"new_password"`
	RecoveryCode string         `json:"recovery_code"`
	Answers      holder.Answers `json:"answers"`
}

func readHolderFile(path string) (string, error) {
	if path == "-" {
		path = "/dev/stdin"
	}
	return pkifile.ReadText(path, maxHolderFile)
}

// readHolderSecrets never passes on the decoder's error, which may quote a secret.
func readHolderSecrets(path string) (s holderSecrets, err error) {
	text, err := readHolderFile(path)
	if err != nil {
		return s, err
	}
	dec := json.NewDecoder(strings.NewReader(text))
	dec.DisallowUnknownFields()
	why := "is not one JSON object"
	if err = dec.Decode(&s); err == nil {
		if _, err = dec.Token(); errors.Is(err, io.EOF) {
			return s, nil
		}
	} else if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		why = fmt.Sprintf("is not valid JSON at line %d", 1+strings.Count(text[:max(0, syntax.Offset-1)], "\n"))
	} else if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		member, _, _ := strings.Cut(wrong.Field, ".")
		why = "has the wrong type of value in " + member
	} else if strings.HasPrefix(err.Error(), "json: unknown field") {
		why = "has a member that is not known"
	}
	return s, fault.New(fault.Invalid, "bad-secrets", "%s %s", path, why).
		WithHint(`it takes "password", "new_password" and "recovery_code" as strings, and "answers" as {"QUESTION": "ANSWER", ...}`)
}

// ask prompts without echo for what --secrets does not have.
func (h *holderRun) ask(question, member string) (string, error) {
	if !interactive() {
		if h.secretsFile != "" {
			return "", fault.New(fault.Invalid, "secret-missing", "%s has no %s", h.secretsFile, member)
		}
		return "", usagef("this needs %s: give --secrets, or run it at a terminal", member)
	}
	return h.secretPrompt(h.ctx)(question)
}

func (h *holderRun) password() (string, error) {
	if h.secrets.Password != "" {
		return h.secrets.Password, nil
	}
	return h.ask("Password", "password")
}

func (h *holderRun) newPassword(member, given string) (string, error) {
	if given != "" {
		return given, nil
	}
	for try := 1; ; try++ {
		password, err := h.ask("New password", member)
		if err != nil {
			return "", err
		}
		if err = holder.CheckPassword(h.username, password); err == nil {
			again, askErr := h.ask("New password again", member)
			if askErr != nil || again == password {
				return password, askErr
			}
			err = errors.New("the two passwords differ")
		}
		if try == promptTries || errors.Is(err, &holder.Error{Code: "bad-username"}) {
			return "", err
		}
		h.notef("%s", err)
	}
}

// ticket reads a ticket, which mail or a terminal may have broken into lines.
func (h *holderRun) ticket(needed bool) (text string, err error) {
	switch {
	case h.ticketFile != "":
		text, err = readHolderFile(h.ticketFile)
	case !needed:
		return "", nil
	case interactive():
		text, err = h.ask("Ticket", "")
	default:
		return "", usagef("this needs a program's ticket: give --ticket-file")
	}
	if text = strings.Join(strings.Fields(text), ""); text == "" && err == nil {
		err = fault.New(fault.Invalid, "bad-ticket", "%s is empty", cmp.Or(h.ticketFile, "the ticket"))
	}
	return text, err
}

// proof prefers the recovery code, unless --questions is given.
func (h *holderRun) proof(ticket string) (p holder.Proof, err error) {
	p = holder.Proof{Username: h.username, Compromised: h.compromised, Answers: h.secrets.Answers}
	switch {
	case !h.questions && h.secrets.RecoveryCode != "":
		p.RecoveryCode = h.secrets.RecoveryCode
	case len(p.Answers) > 0:
	case !h.questions:
		p.RecoveryCode, err = h.ask("Recovery code", "recovery_code or answers")
	default:
		var options *holder.RecoveryOptions
		if options, err = h.accountQuestions(ticket); err == nil {
			p.Answers, err = h.askAnswers(options.Questions, false)
		}
	}
	return p, err
}

func (h *holderRun) accountQuestions(ticket string) (*holder.RecoveryOptions, error) {
	ids, err := h.client.QuestionsOf(h.ctx, h.username, ticket)
	if err != nil {
		return nil, err
	}
	options, err := h.client.RecoveryOptions(h.ctx)
	if err == nil {
		options.Questions = slices.DeleteFunc(options.Questions, func(q holder.Question) bool { return !slices.Contains(ids, q.ID) })
	}
	return options, err
}

func (h *holderRun) newAnswers() (holder.Answers, error) {
	if len(h.secrets.Answers) > 0 || !h.questions {
		return h.secrets.Answers, nil
	}
	options, err := h.client.RecoveryOptions(h.ctx)
	if err != nil {
		return nil, err
	}
	return h.askAnswers(options.Questions, true)
}

// askAnswers goes through questions until five are answered.
func (h *holderRun) askAnswers(questions []holder.Question, maySkip bool) (holder.Answers, error) {
	if !interactive() {
		_, err := h.ask("", "answers")
		return nil, err
	}
	answers := holder.Answers{}
	for i, q := range questions {
		if len(answers) == holderapi.QuestionCount {
			break
		}
		p := newPage(h.stderr)
		p.linef("%s", h.inLanguage(q.English, q.French))
		for n, answer := range q.Answers {
			p.row("", n+1, h.inLanguage(answer.English, answer.French))
		}
		if err := p.w.Flush(); err != nil {
			return nil, err
		}
		n, err := h.askNumber(len(q.Answers), maySkip && len(questions)-i > holderapi.QuestionCount-len(answers))
		if err != nil {
			return nil, err
		} else if n > 0 {
			answers[q.ID] = q.Answers[n-1].ID
		}
	}
	return answers, nil
}

// askNumber returns 0 for a question that is skipped.
func (h *holderRun) askNumber(most int, maySkip bool) (int, error) {
	prompt := fmt.Sprintf("Number from 1 to %d", most)
	if maySkip {
		prompt += ", or nothing to skip this question"
	}
	for range promptTries {
		typed, err := h.ask(prompt, "answers")
		if typed = strings.TrimSpace(typed); err != nil || (typed == "" && maySkip) {
			return 0, err
		}
		if n, err := strconv.Atoi(typed); err == nil && n >= 1 && n <= most {
			return n, nil
		}
	}
	return 0, errCancelled
}

func (h *holderRun) inLanguage(english, french string) string {
	if h.french {
		return french
	}
	return english
}
