// What every view may show of a program's request, and the two ways to answer it.

import { button, el, facts, p, show } from "./dom.js";
import { fill } from "./language.js";
import { cancelURL, resultURL } from "./program-messages.js";
import { go } from "./router.js";
import { words } from "./words.js";

/** @import {Epass} from "./client.js" */
/** @import {Request} from "./program-messages.js" */

// The protocol refuses what can hide or reorder text. These are allowed, since some scripts need them, but have no
// shape of their own.
const shapeless = /([\p{Default_Ignorable_Code_Point}\p{Cf}])/u;

/** A program's text, with every character of it visible. @param {string} text @param {string} lang */
function quoted(text, lang) {
  const pieces = text.split(shapeless).map((piece, i) => {
    if (i % 2 === 0) return piece;
    return el("span", { class: "shapeless" }, `U+${piece.codePointAt(0)?.toString(16).toUpperCase().padStart(4, "0")}`);
  });
  // A translated statement would not be the one that is signed.
  return el("bdi", { class: "quoted", lang, translate: "no" }, ...pieces);
}

/** Names the program, in the words of the CA's list. @param {Request} request @param {import("./language.js").Phrase} [caption] */
export function asker({ program }, caption = words.continueTo) {
  return el(
    "p",
    { class: "asker" },
    el("span", { class: "hint" }, caption, " "),
    el("strong", {}, el("bdi", {}, program.display_name), " "),
    el("span", { class: "hint", translate: "no" }, program.origin),
  );
}

/** All that will be signed. @param {Request} request */
export function statement(request) {
  const { title, fields, lang } = request.statement;
  return el(
    "div",
    { id: "statement", class: "statement" },
    asker(request, words.askedBy),
    el(
      "div",
      {},
      el("p", { class: "hint" }, words.youSign),
      el("h2", {}, quoted(title, lang)),
      fields && facts(fields.map(({ label, value }) => [quoted(label, lang), value ? quoted(value, lang) : el("i", { class: "hint" }, words.empty)])),
    ),
    // This device's clock may be wrong, so the program has the last word.
    Date.now() > request.expires && el("p", { class: "notice warning" }, words.requestLate),
  );
}

/** Drops the view, and with it the key, before the program is reached. @param {Request} request @param {string} url */
function leave({ program }, url) {
  show("leaving", fill(words.returningTo, program.display_name), p(el("a", { href: url, rel: "noreferrer" }, words.continue)));
  location.replace(url);
}

/** @param {Request} request */
export const declineButton = (request, label = words.cancel) => button("decline", label, () => leave(request, cancelURL(request)));

/** @param {Request} request @param {Epass} epass */
export const expected = ({ signer }, { mbun }) => !signer || signer === mbun;

/** Signs, and returns the next step. @param {Request} request @param {Epass} epass @returns {Promise<() => void>} */
export async function approve(request, epass) {
  if (!expected(request, epass)) return () => go.otherEpass(request);
  const url = await resultURL(request, epass);
  return () => leave(request, url);
}
