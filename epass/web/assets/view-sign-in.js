// The front page.

import { signIn } from "./client.js";
import { button, el, notice, p, section, show } from "./dom.js";
import { form, passwordField, usernameField } from "./form.js";
import { approve, asker, declineButton, statement } from "./request.js";
import { go, proceed, showStart } from "./router.js";
import { visit } from "./visit.js";
import { words } from "./words.js";

/** @import {Phrase} from "./language.js" */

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
    button("recover", words.forgotPassword, () => go.recovery("recover"), "link"),
    ticket?.purpose === "recover" && button("recover-username", words.forgotUsername, showStart, "link"),
    !request && button("revoke", words.revokeLink, () => go.recovery("revoke"), "link"),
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
