// Clears the page when its user has walked away.

import { el } from "./dom.js";
import { words } from "./words.js";

const limit = 10 * 60_000;
// WCAG 2.2, criterion 2.2.1: a time limit is announced, and a simple action extends it.
const warning = 60_000;

/** @param {() => void} expire */
export function watchIdleness(expire) {
  const banner = el("div", { class: "idle", role: "alert" });
  document.querySelector("header")?.append(banner);
  // Timers stand still while a device sleeps, so this goes by the clock.
  let last = Infinity;
  const check = () => {
    const idle = Date.now() - last;
    if (idle >= limit) {
      last = Infinity;
      banner.replaceChildren();
      expire();
    } else if (idle >= limit - warning && !banner.firstChild) {
      banner.append(el("p", {}, words.stillThere));
    }
  };
  const stir = () => {
    check();
    last = Date.now();
    banner.replaceChildren();
  };
  for (const type of ["pointerdown", "keydown", "input", "click", "wheel"]) addEventListener(type, stir, { capture: true, passive: true });
  document.addEventListener("visibilitychange", check);
  setInterval(check, 5000);
}
