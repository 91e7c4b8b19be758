// Recovering and revoking, which take the same proofs.

import { recover, recoveryParameters, revoke } from "./client.js";
import { actions, button, el, notice, p, section, show } from "./dom.js";
import { choice, field, form, passwordField, repeatable, usernameField, verbatim } from "./form.js";
import { checkNewPassword, normalizeUsername } from "./normalize.js";
import { answersIn, questionAsker } from "./questions.js";
import { asker, declineButton } from "./request.js";
import { go, proceed } from "./router.js";
import { visit } from "./visit.js";
import { words } from "./words.js";

/** @import {Values} from "./form.js" */
/** @import {Origin} from "./router.js" */
/** @typedef {{control: HTMLElement, read: (values: Values) => import("./client.js").Proof}} ProofInput */

/** Asks whose account it is, unless a ticket says so, and which proof they have. @param {"recover" | "revoke"} goal @param {Origin} [origin] */
export function showRecovery(goal, origin = {}) {
  const { ticket, back = go.signIn } = origin;
  const methods = el(
    "fieldset",
    {},
    el("legend", {}, words.whichProof),
    choice({ type: "radio", name: "method", value: "code", checked: true }, words.byCode, words.codeHint),
    choice({ type: "radio", name: "method", value: "answers" }, words.byAnswers, words.byAnswersHint),
  );
  const first = form(
    {
      label: words.continue,
      beside: ticket && visit.request ? declineButton(visit.request) : button("back", words.back, back),
      async submit({ username, method = visit.byCode ? "code" : "answers" }) {
        if (!ticket) normalizeUsername(username);
        const proof = method === "code" ? codeInput() : await answersInput(username, ticket?.compact);
        const again = () => showRecovery(goal, { ...origin, username });
        return () => (goal === "recover" ? showNewPassword(username, proof, again, ticket) : showRevocation(username, proof, again));
      },
    },
    !ticket && usernameField(words.username, { value: origin.username }),
    visit.byCode && visit.byAnswers && methods,
  );
  show(
    goal,
    goal === "recover" ? words.recoverTitle : words.revokeTitle,
    visit.request && asker(visit.request),
    p(goal === "revoke" ? words.revokeIntro : ticket ? words.ticketIntro : words.recoverIntro),
    first,
    ticket
      ? section(words.rememberAfterAll, button("sign-in", words.signInInstead, go.signIn))
      : !origin.back && section(words.forgotUsernameTitle, p(words.forgotUsernameHelp)),
  );
}

/** @returns {ProofInput} */
function codeInput() {
  const input = el("input", { ...verbatim, type: "text", name: "code", class: "mono", autocomplete: "off", autocapitalize: "characters" });
  return { control: field(input, words.recoveryCode, words.codeHint), read: ({ code }) => ({ code }) };
}

/** @param {string} username @param {string} [ticket] @returns {Promise<ProofInput>} */
async function answersInput(username, ticket) {
  const { questions, kdf } = await recoveryParameters(username, ticket);
  return { control: questionAsker(visit.questions, questions), read: (values) => ({ answers: answersIn(values), kdf }) };
}

const compromisedTick = () => choice({ type: "checkbox", name: "compromised" }, words.compromised, words.compromisedHint);

/** @param {string} known @param {ProofInput} proof @param {() => void} back @param {import("./program-messages.js").Ticket} [ticket] */
function showNewPassword(known, proof, back, ticket) {
  const send = repeatable((values) => {
    const { username, "new-password": password } = values;
    checkNewPassword(username, password, visit.obvious);
    return recover({ ticket: ticket?.compact, username, password, proof: proof.read(values), compromised: Boolean(values.compromised) });
  });
  const recovery = form(
    {
      label: words.recover,
      working: words.makingKey,
      unknown: words.recoveryUnknown,
      beside: button("back", words.back, back),
      async submit(values) {
        const { epass, code } = await send(values);
        if (ticket) visit.ticket = undefined;
        return () => go.code(code, words.recovered, (news) => proceed(values.username, epass, news));
      },
    },
    !ticket && usernameField(words.username, { value: known, readonly: true }),
    proof.control,
    ticket && usernameField(words.newUsername, { hint: words.usernameHint }),
    passwordField("new", words.newPassword),
    compromisedTick(),
  );
  show("recover-proof", words.newPasswordTitle, recovery);
}

/** @param {string} username @param {ProofInput} proof @param {() => void} back */
function showRevocation(username, proof, back) {
  const send = repeatable((values) => revoke({ username, proof: proof.read(values), compromised: Boolean(values.compromised) }));
  const revocation = form(
    {
      label: words.revoke,
      style: "danger",
      unknown: words.revocationUnknown,
      beside: button("back", words.back, back),
      submit: (values) => send(values).then(() => showRevoked),
    },
    usernameField(words.username, { value: username, readonly: true }),
    proof.control,
    compromisedTick(),
    choice({ type: "checkbox", name: "understood", required: true }, words.revokeUnderstood),
  );
  show("revoke-proof", words.confirmRevocation, revocation);
}

function showRevoked() {
  show("revoked", words.revokedTitle, notice(words.revoked), p(words.registerAnew), actions(button("sign-in", words.done, go.signIn)));
}
