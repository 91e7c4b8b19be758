// Forms and their controls. Script builds them and the policy says form-action 'none', so none can be submitted.

import { actions, button, el, p } from "./dom.js";
import { textNode } from "./language.js";
import { explain, fieldOf } from "./problems.js";
import { Refusal } from "./refusal.js";
import { visit } from "./visit.js";
import { words } from "./words.js";

/** @import {Child} from "./dom.js" */
/** @import {Phrase} from "./language.js" */
/** @typedef {Record<string, string>} Values */

/** @param {HTMLElement} control @param {Phrase} label @param {Phrase} [hint] @param {Node} [around] what holds the control */
export function field(control, label, hint, around = control) {
  const id = (control.id = control.getAttribute("name") ?? "");
  if (hint) control.setAttribute("aria-describedby", `${id}-hint`);
  return el("div", { class: "field" }, el("label", { for: id }, label), hint && el("p", { id: `${id}-hint`, class: "hint" }, hint), around);
}

// A spelling checker may send what is typed to its maker.
export const verbatim = { required: true, autocapitalize: "none", autocorrect: "off", spellcheck: "false" };

/** @param {Phrase} label @param {{value?: string, hint?: Phrase, readonly?: boolean}} [options] */
export function usernameField(label, { value, hint, readonly } = {}) {
  return field(el("input", { ...verbatim, type: "text", name: "username", autocomplete: "username", value, readonly }), label, hint);
}

/** @param {"current" | "new"} kind @param {Phrase} label */
export function passwordField(kind, label) {
  const name = `${kind}-password`;
  const input = el("input", { ...verbatim, type: "password", name, autocomplete: name });
  const toggle = button(`show-${name}`, words.show, () => {
    const hidden = input.type === "password";
    input.type = hidden ? "text" : "password";
    toggle.firstChild?.replaceWith(textNode(hidden ? words.hide : words.show));
  });
  toggle.append(el("span", { class: "unseen" }, " ", label));
  return field(input, label, kind === "new" ? words.passwordHint : undefined, el("div", { class: "joined" }, input, toggle));
}

/** @param {Record<string, string | boolean>} attributes @param {Phrase} label @param {Phrase} [hint] */
export function choice(attributes, label, hint) {
  return el("label", { class: "choice" }, el("input", attributes), el("span", {}, label, hint && el("span", { class: "hint" }, " ", hint)));
}

/**
 * Keeps a prepared change for as long as the form stays the same. Pressing the button again after a lost response
 * then repeats the request, which the CA answers as it did the first time.
 * @template Result
 * @param {(values: Values) => Promise<() => Promise<Result>>} prepare
 * @returns {(values: Values) => Promise<Result>}
 */
export function repeatable(prepare) {
  /** @type {{typed: string, send: () => Promise<Result>} | undefined} */
  let last;
  return async (values) => {
    const typed = JSON.stringify(values);
    if (last?.typed !== typed) last = { typed, send: await prepare(values) };
    return last.send();
  };
}

/**
 * @typedef {object} FormOptions
 * @property {Phrase} label of the main button
 * @property {(values: Values) => Promise<() => void>} submit does the work and returns the next step, which is
 *   dropped if the view has gone meanwhile
 * @property {Phrase} [working] is said while it runs
 * @property {Phrase} [unknown] says what to do if the CA may have made the change without answering
 * @property {Child} [beside] goes next to the main button
 * @property {string} [style] of the main button
 */

/** @param {FormOptions} options @param {...Child} controls */
export function form({ label, submit, working = words.working, unknown, beside, style = "primary" }, ...controls) {
  const status = el("p", { role: "status", class: "progress" });
  const buttons = actions(el("button", { type: "submit", class: style }, label), beside);
  const element = el("form", { method: "post", novalidate: true }, ...controls, buttons, status);
  let busy = false;
  let clearError = () => {};

  /** @param {boolean} now */
  const setBusy = (now) => {
    busy = now;
    element.classList.toggle("busy", now);
    element.classList.toggle("changing", now && Boolean(unknown));
    // A disabled button would lose the focus.
    buttons.firstElementChild?.setAttribute("aria-disabled", String(now));
    status.replaceChildren(now ? textNode(working) : "");
  };

  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (busy) return;
    clearError();
    // A browser may remember what a text field held, and a password manager offers to save only a hidden one.
    for (const toggle of element.querySelectorAll(".joined > [type=text] + button")) toggle.dispatchEvent(new Event("click"));
    setBusy(true);
    try {
      const next = await submit(read(element));
      if (element.isConnected) next();
    } catch (error) {
      if (!(error instanceof Refusal)) reportError(error);
      clearError = showError(element, buttons, error instanceof Refusal ? error : new Refusal("page-failure"), unknown);
    } finally {
      setBusy(false);
    }
  });
  return element;
}

/** @param {HTMLFormElement} element @returns {Values} */
function read(element) {
  const missing = element.querySelector("input:invalid, select:invalid");
  if (missing) {
    const code = missing instanceof HTMLSelectElement ? "choice-required" : missing.matches("[type=checkbox]") ? "tick-required" : "text-required";
    throw new Refusal(code, missing.getAttribute("name") ?? "");
  }
  return Object.fromEntries(Array.from(new FormData(element), ([name, value]) => [name, String(value)]));
}

/**
 * Puts a refusal beside the control at fault, or else above the buttons, and returns what takes it away.
 * @param {HTMLFormElement} element @param {HTMLElement} buttons @param {Refusal} refusal @param {Phrase} [unknown]
 */
function showError(element, buttons, refusal, unknown) {
  const attributes = { id: "error", class: "error", role: "alert", tabindex: "-1", "data-code": refusal.code };
  const message = el("div", attributes, p(explain(refusal)), refusal.outcomeUnknown && unknown && p(unknown));
  if (refusal.newCode && visit.byCode) {
    message.append(p(words.codeInCase, " ", el("strong", { id: "recovery-code", class: "mono", translate: "no" }, refusal.newCode)));
  }
  const control = element.elements.namedItem(fieldOf(refusal));
  if (!(control instanceof HTMLElement)) {
    buttons.before(message);
    message.focus();
    return () => message.remove();
  }
  const hint = control.getAttribute("aria-describedby") ?? "";
  control.closest(".field, .choice")?.after(message);
  control.setAttribute("aria-invalid", "true");
  control.setAttribute("aria-describedby", `error ${hint}`.trim());
  control.focus();
  message.scrollIntoView({ block: "nearest" });
  return () => {
    message.remove();
    control.removeAttribute("aria-invalid");
    control.setAttribute("aria-describedby", hint);
  };
}
