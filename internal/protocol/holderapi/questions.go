package holderapi

import (
	_ "embed"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/epassca/epassca/internal/base/fault"
)

// QuestionCount is how many questions a holder chooses.
const QuestionCount = 5

// Question is one of the fixed list. Accounts depend on its ids and on its place, so these never change.
type Question struct {
	ID string `json:"id"`
	Text
	Answers []Answer `json:"answers"`
}

// Answer is one of a question's fixed answers.
type Answer struct {
	ID string `json:"id"`
	Text
}

//go:embed questions.json
var questionsJSON []byte

// Questions returns the fixed list, in order of id. The caller must not change it.
var Questions = sync.OnceValue(func() (list []Question) {
	if err := json.Unmarshal(questionsJSON, &list); err != nil {
		panic(err) // the embedded file is damaged
	}
	return list
})

// FindQuestion returns the question with that id, or nil.
func FindQuestion(id string) *Question {
	list := Questions()
	if i := slices.IndexFunc(list, func(q Question) bool { return q.ID == id }); i >= 0 {
		return &list[i]
	}
	return nil
}

func badAnswers(format string, args ...any) error {
	return fault.New(fault.Invalid, "bad-answers", format, args...).WithHint("'epassca holder questions' lists the questions and their answers")
}

// CheckQuestions refuses anything but five different ids in ascending order. Any other order would tell a real
// account from a made-up one.
func CheckQuestions(ids []string) error {
	if len(ids) != QuestionCount {
		return badAnswers("exactly %d questions must be answered, not %d", QuestionCount, len(ids))
	}
	for i, id := range ids {
		if FindQuestion(id) == nil {
			return badAnswers("there is no question %.40q", id)
		} else if i > 0 && ids[i-1] >= id {
			return badAnswers("the questions must differ and be in ascending order")
		}
	}
	return nil
}

// Find returns the id of the answer that was given by its id or by its words in either language, or "".
func (q *Question) Find(answer string) string {
	given, _ := NormalizeUsername(answer) // what is refused as a username matches no answer either
	for _, a := range q.Answers {
		if given == a.ID || given == fold(normalize(a.English)) || given == fold(normalize(a.French)) {
			return a.ID
		}
	}
	return ""
}

// answersText is what gets stretched: a line "question=answer" for each, in ascending order.
func answersText(answers map[string]string) (string, error) {
	ids := slices.Sorted(maps.Keys(answers))
	if err := CheckQuestions(ids); err != nil {
		return "", err
	}
	var text strings.Builder
	for _, id := range ids {
		answer := FindQuestion(id).Find(answers[id])
		if answer == "" {
			return "", badAnswers("the answer to %q is not one of those listed", id)
		}
		text.WriteString(id + "=" + answer + "\n")
	}
	return text.String(), nil
}
