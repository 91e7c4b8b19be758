// Starts the page. Every module is imported statically: one that loaded on demand would tell the CA what the holder
// is doing.

import { actions, button, el, p, show, speak, startFrame } from "./dom.js";
import { readRequest, readTicket } from "./program-messages.js";
import { watchIdleness } from "./idle.js";
import { explain } from "./problems.js";
import { Refusal } from "./refusal.js";
import { route, showStart } from "./router.js";
import { showAccount } from "./view-account.js";
import { showApproval, showOtherEpass } from "./view-approve.js";
import { showRecovery } from "./view-recover.js";
import { showCode, showRegistration } from "./view-register.js";
import { showSignIn } from "./view-sign-in.js";
import { loadLists, visit } from "./visit.js";
import { words } from "./words.js";

/** Takes the fragment out of the address bar and the history. */
function takeFragment() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  history.replaceState(null, "", "/");
  return fragment;
}

/** @param {URLSearchParams} fragment */
async function start(fragment) {
  try {
    if (!isSecureContext) throw new Refusal("insecure-context");
    await loadLists();
  } catch (error) {
    return showFailure(words.cannotStart, error, actions(button("retry", words.tryAgain, () => start(fragment), "primary")));
  }
  const request = fragment.get("request");
  const ticket = fragment.get("ticket");
  try {
    if (request !== null) {
      visit.request = await readRequest(request, visit.programs);
      visit.ticket = visit.request.ticket;
      speak(visit.request.statement.lang);
    } else if (ticket !== null) {
      visit.ticket = await readTicket(ticket.trim(), visit.programs);
    }
  } catch (error) {
    return showFailure(words.badLink, error, p(words.nothingSigned));
  }
  showStart();
}

/** @param {import("./language.js").Phrase} title @param {unknown} error @param {Node} more */
function showFailure(title, error, more) {
  const refusal = error instanceof Refusal ? error : new Refusal("page-failure");
  show("failure", title, el("p", { id: "notice", class: "error", "data-code": refusal.code }, explain(refusal)), more);
}

const fragment = takeFragment();
route({
  account: showAccount,
  approval: showApproval,
  code: showCode,
  otherEpass: showOtherEpass,
  recovery: showRecovery,
  registration: showRegistration,
  signIn: showSignIn,
});
startFrame();
watchIdleness(() => {
  const view = document.querySelector("main")?.dataset.view;
  if (view && view !== "failure") showSignIn(view === "code" ? words.codeClearedWhenIdle : words.clearedWhenIdle);
});

// A link that is opened in this same tab changes only the fragment.
addEventListener("hashchange", () => location.hash && location.reload());

// The browser may keep the page for its Back button. It gets one without keys, typed text or the request.
addEventListener("pagehide", () => {
  visit.request = visit.ticket = undefined;
  show("gone", words.oneMoment);
});
addEventListener("pageshow", (event) => event.persisted && location.reload());

start(fragment);
