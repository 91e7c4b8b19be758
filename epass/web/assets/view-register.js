// Registration, and the recovery code that follows it.

import { register } from "./client.js";
import { actions, button, download, el, notice, p, section, show, siteName } from "./dom.js";
import { choice, form, passwordField, repeatable, usernameField } from "./form.js";
import { currentLanguage, textNode } from "./language.js";
import { checkNewPassword } from "./normalize.js";
import { answersIn, questionChooser } from "./questions.js";
import { asker, declineButton } from "./request.js";
import { go, proceed } from "./router.js";
import { visit } from "./visit.js";
import { words } from "./words.js";

/** @import {Phrase} from "./language.js" */

/** Offers the questions as far as the operator allows or needs them. */
function questionControls() {
  if (!visit.byAnswers) return [];
  const chooser = questionChooser(visit.questions);
  if (!visit.byCode) return [chooser];
  const tick = choice({ type: "checkbox", name: "questions" }, words.addQuestions, words.addQuestionsHint);
  chooser.hidden = true;
  tick.addEventListener("change", () => (chooser.hidden = !tick.querySelector(":checked")));
  return [tick, chooser];
}

/** @param {import("./program-messages.js").Ticket} ticket */
export function showRegistration(ticket) {
  const send = repeatable((values) => {
    const { username, "new-password": password } = values;
    checkNewPassword(username, password, visit.obvious);
    return register({ ticket: ticket.compact, username, password, answers: values.questions || !visit.byCode ? answersIn(values) : undefined });
  });
  const registration = form(
    {
      label: words.register,
      working: words.makingKey,
      unknown: words.registrationUnknown,
      beside: visit.request && declineButton(visit.request),
      async submit(values) {
        const { epass, code } = await send(values);
        visit.ticket = undefined;
        epass.hasQuestions = Boolean(values.questions) || !visit.byCode;
        return () => showCode(code, words.registered, (news) => proceed(values.username, epass, news));
      },
    },
    usernameField(words.chooseUsername, { hint: words.usernameHint }),
    passwordField("new", words.choosePassword),
    ...questionControls(),
  );
  const existing = section(words.haveEpass, button("sign-in", words.signInInstead, go.signIn));
  show("register", words.registerTitle, visit.request && asker(visit.request), p(words.whatItIs), registration, existing);
}

/**
 * Shows a recovery code, this once, unless the operator accepts none.
 * @param {string} code @param {Phrase} news @param {(untold?: Phrase) => void} next
 */
export function showCode(code, news, next) {
  if (!visit.byCode) return next(news);
  const status = el("p", { role: "status", class: "hint" });
  const copy = async () => {
    try {
      await navigator.clipboard.writeText(code);
      status.replaceChildren(textNode(words.copied));
    } catch {
      status.replaceChildren(textNode(words.notCopied));
    }
  };
  const save = () => {
    const l = currentLanguage();
    download(words.codeFile[l], [`${siteName[l]} (${location.origin})`, words.recoveryCode[l], "", code, "", words.codeUse[l], ""].join("\n"));
  };
  show(
    "code",
    words.saveCode,
    notice(news, "good"),
    p(words.codeUse, " ", el("strong", {}, words.codeOnce)),
    el("p", { id: "recovery-code", class: "code", translate: "no" }, ...code.split(/(?<=-)/).map((group) => el("span", {}, group))),
    actions(button("copy", words.copy, copy), button("download", words.download, save), button("print", words.print, () => print())),
    status,
    form({ label: words.continue, submit: async () => () => next() }, choice({ type: "checkbox", name: "saved", required: true }, words.codeSaved)),
  );
}
