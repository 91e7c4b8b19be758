// What a holder sees and changes after signing in.

import { base64 } from "./bytes.js";
import { changePassword, replaceAnswers, replaceCode } from "./client.js";
import { actions, button, download, el, facts, notice, p, section, show } from "./dom.js";
import { choice, form, passwordField, repeatable, usernameField } from "./form.js";
import { dated } from "./language.js";
import { checkNewPassword } from "./normalize.js";
import { answersIn, questionChooser } from "./questions.js";
import { go } from "./router.js";
import { visit } from "./visit.js";
import { words } from "./words.js";

/** @import {Phrase} from "./language.js" */
/** @import {Account} from "./router.js" */

// A certificate starts at midnight UTC, which is the day before in the Americas.
/** @param {Date} date */
const day = (date) => dated(date, { dateStyle: "long", timeZone: "UTC" });

/** @param {string} text */
const mono = (text) => el("span", { class: "mono", translate: "no" }, text);

/** @param {Account} account */
function saveCertificate({ certificate }) {
  const lines = base64(certificate.der).replace(/.{1,64}/g, "$&\n");
  download("epass.pem", `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n`);
}

/** @param {Account} account @param {Phrase} [news] @param {string} [tone] */
export function showAccount(account, news, tone = "good") {
  const { username, certificate, lastSignIn, hasQuestions, questionsClosed } = account;
  /** @param {Phrase} title @param {Phrase} about @param {HTMLElement} control */
  const task = (title, about, control) => el("li", {}, el("div", {}, el("h3", {}, title), el("p", { class: "hint" }, about)), control);
  const questionsState = questionsClosed ? words.questionsAreClosed : hasQuestions ? words.questionsAreSet : words.questionsAbout;
  const revoke = () => go.recovery("revoke", { username, back: () => showAccount(account) });
  show(
    "account",
    words.accountTitle,
    news ? notice(news, tone) : visit.byAnswers && questionsClosed && notice(words.questionsAreClosed, "warning"),
    facts([
      [words.username, el("bdi", { translate: "no" }, username.trim())],
      [words.lastSignIn, lastSignIn ? dated(lastSignIn, { dateStyle: "long", timeStyle: "short" }) : words.noEarlierSignIn],
      [words.number, el("span", { id: "mbun" }, mono(account.mbun))],
    ]),
    actions(button("sign-out", words.signOut, () => go.signIn(words.signedOut))),
    section(
      words.security,
      el(
        "ul",
        { class: "tasks" },
        task(words.password, words.passwordAbout, button("password", words.changePassword, () => showPasswordChange(account))),
        visit.byCode && task(words.recoveryCode, words.codeAbout, button("new-code", words.replaceCode, () => showCodeChange(account))),
        visit.byAnswers && task(words.questions, questionsState, button("questions", words.setQuestions, () => showQuestionsChange(account))),
        task(words.revocation, words.revocationAbout, button("revoke", words.revokeTitle, revoke)),
      ),
    ),
    section(
      words.certificate,
      p(words.renewsItself),
      facts([
        [words.validFrom, day(certificate.notBefore)],
        [words.validUntil, day(certificate.notAfter)],
        [words.issuer, certificate.issuer],
        [words.serial, el("span", { id: "serial" }, mono(certificate.serial))],
      ]),
      actions(button("download", words.downloadCertificate, () => saveCertificate(account))),
    ),
  );
}

/**
 * Shows a change that takes the password, since a signed-in page may have been left open.
 * @param {string} view @param {Phrase} title @param {Phrase} intro @param {Account} account
 * @param {import("./form.js").FormOptions} options @param {...import("./dom.js").Child} controls
 */
function showChange(view, title, intro, account, options, ...controls) {
  // The username tells a password manager which entry is meant.
  const identity = [usernameField(words.username, { value: account.username, readonly: true }), passwordField("current", words.currentPassword)];
  const beside = button("back", words.back, () => showAccount(account));
  show(view, title, p(intro), form({ unknown: words.changeUnknown, beside, ...options }, ...identity, ...controls));
}

/** @param {Account} account */
function showPasswordChange(account) {
  const send = repeatable(({ username, "current-password": current, "new-password": password, compromised }) => {
    checkNewPassword(username, password, visit.obvious);
    return changePassword({ username, current, password, replaceKey: Boolean(compromised) });
  });
  /** @param {import("./form.js").Values} values */
  const submit = async (values) => {
    const { certificate, keyKept } = await send(values);
    const changed = { ...account, certificate };
    if (!values.compromised) return () => showAccount(changed, words.passwordChanged);
    return () => showAccount(changed, keyKept ? words.keyKept : words.keyReplaced, "warning");
  };
  const options = { label: words.changePassword, unknown: words.passwordUnknown, submit };
  const replaceKey = choice({ type: "checkbox", name: "compromised" }, words.compromised, words.replaceKeyHint);
  showChange("password", words.changePassword, words.passwordIntro, account, options, passwordField("new", words.newPassword), replaceKey);
}

/** @param {Account} account */
function showCodeChange(account) {
  const send = repeatable(({ username, "current-password": current }) => replaceCode({ username, current }));
  showChange("new-code", words.replaceCode, words.newCodeIntro, account, {
    label: words.replaceCode,
    unknown: words.codeUnknown,
    submit: (values) => send(values).then((code) => () => go.code(code, words.codeReplaced, () => showAccount(account))),
  });
}

/** @param {Account} account */
function showQuestionsChange(account) {
  const send = repeatable((values) => {
    return replaceAnswers({ username: values.username, current: values["current-password"], answers: values.remove ? undefined : answersIn(values) });
  });
  /** @param {import("./form.js").Values} values */
  const submit = async (values) => {
    await send(values);
    const changed = { ...account, hasQuestions: !values.remove, questionsClosed: false };
    return () => showAccount(changed, values.remove ? words.questionsRemoved : words.questionsSaved);
  };
  const chooser = questionChooser(visit.questions);
  const remove = choice({ type: "checkbox", name: "remove" }, words.removeQuestions, words.removeQuestionsHint);
  remove.addEventListener("change", () => (chooser.hidden = Boolean(remove.querySelector(":checked"))));
  const removable = visit.byCode && account.hasQuestions !== false;
  showChange("questions", words.questions, words.questionsIntro, account, { label: words.save, submit }, removable && remove, chooser);
}
