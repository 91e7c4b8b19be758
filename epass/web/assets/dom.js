// Builds the page from elements and text nodes. No string is ever parsed as markup.

import { currentLanguage, inBoth, setLanguage, textNode } from "./language.js";

/** @import {Phrase} from "./language.js" */
/** @typedef {Node | Phrase | string | false | undefined} Child */

/** @param {Child[]} children */
const nodes = (children) => children.flatMap((c) => (!c ? [] : typeof c === "string" || c instanceof Node ? [c] : [textNode(c)]));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Record<string, string | boolean | undefined>} attributes @param {...Child} children
 */
export function el(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "string" || value) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(children));
  return element;
}

/** @param {string} action names it for tests @param {Phrase} label @param {() => void} act */
export function button(action, label, act, style = "secondary") {
  const element = el("button", { type: "button", class: style, "data-action": action }, label);
  element.addEventListener("click", () => {
    // While a change is under way, leaving the view would hide its outcome.
    if (!element.closest("main")?.querySelector(".changing")) act();
  });
  return element;
}

/** @param {...Child} children */
export const p = (...children) => el("p", {}, ...children);

/** @param {Phrase} heading @param {...Child} children */
export const section = (heading, ...children) => el("section", {}, el("h2", {}, heading), ...children);

/** @param {...Child} children */
export const actions = (...children) => el("div", { class: "actions" }, ...children);

/** @param {[Child, Child][]} rows */
export const facts = (rows) => el("dl", {}, ...rows.map(([term, value]) => el("div", {}, el("dt", {}, term), el("dd", {}, value))));

/** News that is read out with the page's heading. @param {Phrase | undefined} words */
export const notice = (words, style = "") => words && el("p", { id: "notice", class: `notice ${style}` }, words);

/** @param {string} name @param {string} text */
export function download(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10_000);
}

/** @param {string} selector */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));

/** The operator's name for the service. */
export const siteName = inBoth((l) => find("#site-name").dataset[l] ?? "");

const toggle = button("language", { en: "Français", fr: "English" }, () => speak(currentLanguage() === "en" ? "fr" : "en"), "link");

/** @param {keyof Phrase} language */
export function speak(language) {
  setLanguage(language);
  toggle.lang = language === "en" ? "fr" : "en";
}

/** Brings the header to life. */
export function startFrame() {
  find("#site-name").replaceChildren(textNode(siteName));
  find("header").append(toggle);
  speak(currentLanguage());
}

/** Replaces the view, and moves the focus to its heading. @param {string} view @param {Phrase} title @param {...Child} children */
export function show(view, title, ...children) {
  const heading = el("h1", { tabindex: "-1" }, title);
  const main = find("main");
  main.replaceChildren(heading, ...nodes(children));
  main.dataset.view = view;
  if (main.querySelector("#notice")) heading.setAttribute("aria-describedby", "notice");
  find("title").replaceChildren(textNode(inBoth((l) => `${title[l]} – ${siteName[l]}`)));
  heading.focus({ preventScroll: true });
  scrollTo(0, 0);
}
