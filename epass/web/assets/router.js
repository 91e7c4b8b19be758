// How one view leads to another. No view imports a view: main.js hands them all to this module.

import { visit } from "./visit.js";

/** @import {Epass} from "./client.js" */
/** @import {Phrase} from "./language.js" */
/** @import {Request, Ticket} from "./program-messages.js" */
/** @typedef {Omit<Epass, "key" | "chain"> & {username: string}} Account */
/** @typedef {{username?: string, ticket?: Ticket, back?: () => void}} Origin */

/**
 * @typedef {object} Views
 * @property {(account: Account, news?: Phrase) => void} account
 * @property {(request: Request, epass: Epass, news?: Phrase) => void} approval
 * @property {(code: string, news: Phrase, next: (untold?: Phrase) => void) => void} code
 * @property {(request: Request) => void} otherEpass
 * @property {(goal: "recover" | "revoke", origin?: Origin) => void} recovery
 * @property {(ticket: Ticket) => void} registration
 * @property {(news?: Phrase) => void} signIn
 */

/** Shows a view, once route has been called. @type {Readonly<Views>} */
export let go;

/** @param {Views} views */
export function route(views) {
  go = views;
}

/** Shows what the holder most likely came for. */
export function showStart() {
  const { ticket } = visit;
  if (ticket?.purpose === "register") go.registration(ticket);
  else if (ticket) go.recovery("recover", { ticket });
  else go.signIn();
}

/** Goes on with an open epass. @param {string} username @param {Epass} epass @param {Phrase} [news] */
export function proceed(username, epass, news) {
  if (visit.request) return go.approval(visit.request, epass, news);
  // Managing an account needs no key: each change asks for the password again.
  const { mbun, certificate, lastSignIn, hasQuestions, questionsClosed } = epass;
  go.account({ username, mbun, certificate, lastSignIn, hasQuestions, questionsClosed }, news);
}
