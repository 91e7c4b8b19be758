// The front page.

import { signIn } from "./client.js";
import { button, el, notice, p, section, show } from "./dom.js";
import { form, passwordField, usernameField } from "./form.js";
import { showAccount } from "./view-account.js";
import { approve, asker, declineButton, showApproval, statement } from "./view-approve.js";
import { showRecovery } from "./view-recover.js";
import { showRegistration } from "./view-register.js";
import { visit } from "./visit.js";
import { words } from "./words.js";

/** @import {Phrase} from "./language.js" */
/** @import {Epass} from "./client.js" */

/** Shows what the holder most likely came for. */
export function showStart() {
  const { ticket } = visit;
  if (ticket?.purpose === "register") showRegistration(ticket);
  else if (ticket) showRecovery("recover", { ticket });
  else showSignIn();
}

/** Goes on with an open epass. @param {string} username @param {Epass} epass @param {Phrase} [news] */
export function proceed(username, epass, news) {
  if (visit.request) return showApproval(visit.request, epass, news);
  // Managing an account needs no key: each change asks for the password again.
  const { mbun, certificate, lastSignIn, hasQuestions, questionsClosed } = epass;
  showAccount({ username, mbun, certificate, lastSignIn, hasQuestions, questionsClosed }, news);
}

/** @param {Phrase} [news] */
export function showSignIn(news) {
  const { request, ticket } = visit;
  // One button may both sign in and approve, since the whole statement is beside it.
  const atOnce = request?.statement.purpose === "sign-in" ? request : undefined;
  const signInForm = form(
    {
      label: atOnce ? words.signInAndApprove : words.signIn,
      working: words.opening,
      beside: request && declineButton(request),
      async submit({ username, "current-password": password }) {
        const epass = await signIn(username, password);
        return atOnce ? approve(atOnce, epass) : () => proceed(username, epass);
      },
    },
    usernameField(words.username),
    passwordField("current", words.password),
  );
  const links = [
    button("recover", words.forgotPassword, () => showRecovery("recover"), "link"),
    ticket?.purpose === "recover" && button("recover-username", words.forgotUsername, showStart, "link"),
    !request && button("revoke", words.revokeLink, () => showRecovery("revoke"), "link"),
  ];
  show(
    "sign-in",
    words.signInTitle,
    notice(news),
    atOnce ? statement(atOnce) : request && asker(request),
    signInForm,
    el("ul", { class: "links" }, ...links.map((link) => link && el("li", {}, link))),
    ticket?.purpose === "register"
      ? section(words.noEpass, button("register", words.registerTitle, showStart))
      : section(words.noEpass, p(words.howToRegister), !request && p(words.whatItIs)),
  );
}
