// Usernames and passwords, normalised and judged exactly as the Go client does it.

import { utf8 } from "./bytes.js";
import { Refusal } from "./refusal.js";

const maxTyped = 4096;
const maxUsername = 128;
const maxPassword = 256;
const minPassword = 15;
const minPieces = 6;
const minRun = 3;

// Keyboards and clipboards add these unseen: soft hyphens, joiners, direction marks, variation selectors.
const invisible = /\u034F|[\uFE00-\uFE0F]|[\u00AD\u061C\u180E\u200B-\u200F\u202A-\u202E\u2060-\u2069\uFEFF]/gu;
const forbidden = /[\p{Cc}\p{Cs}\u2028\u2029\uFFFD]/u;
// Libraries differ on long runs of combining characters, so these are refused.
const piledUp = /[\u1160-\u11FF\p{M}]{17}/u;

/** @param {string} text */
export function normalize(text) {
  const composed = text.replace(invisible, "").normalize("NFKC");
  return composed.replace(/[\u2018\u2019]/g, "'").replace(/[\u201C\u201D]/g, '"').replaceAll("\u1680", " ");
}

/** Removes case one code point at a time, so that neither language nor context has a say. @param {string} text */
function fold(text) {
  const folded = Array.from(text.normalize("NFKD"), (c) => c.toLowerCase().toUpperCase().toLowerCase());
  return normalize(folded.join("").replaceAll("i\u0307", "i"));
}

/** @param {string} what @param {string} typed @param {number} limit @param {(text: string) => string} form */
function checked(what, typed, limit, form) {
  const normal = utf8(typed).length > maxTyped ? "" : form(typed);
  if (normal === "" || [...normal].length > limit || forbidden.test(normal) || piledUp.test(normalize(typed))) {
    throw new Refusal(`bad-${what}`);
  }
  return normal;
}

/** @param {string} typed */
export function normalizeUsername(typed) {
  return checked("username", typed, maxUsername, (text) => fold(normalize(text)).replace(/^[ \t\r\n]+|[ \t\r\n]+$/g, ""));
}

/** @param {string} typed */
export const normalizePassword = (typed) => checked("password", typed, maxPassword, normalize);

/** @typedef {{words: string[], runs: string[]}} Obvious what a guesser tries first */

/**
 * Applies NIST SP 800-63B-4, section 3.1.1.2: a minimum length, no obvious choice, and no rule of composition.
 * @param {string} username @param {string} password @param {Obvious} obvious
 */
export function checkNewPassword(username, password, obvious) {
  const name = normalizeUsername(username);
  const normal = normalizePassword(password);
  if ([...normal].length < minPassword) throw new Refusal("password-too-short");
  const words = [...obvious.words, name].map((word) => [...word]);
  const runs = obvious.runs.flatMap((run) => [[...run], [...run].reverse()]);
  if (pieces([...fold(normal)], words, runs) < minPieces) throw new Refusal("password-too-obvious");
}

/**
 * Spells a password from left to right, always with the longest piece that fits: a word, part of a run, a repetition
 * of earlier text, or else one character.
 * @param {string[]} password @param {string[][]} words @param {string[][]} runs
 */
function pieces(password, words, runs) {
  let count = 0;
  for (let at = 0; at < password.length; count++) {
    /** @param {string[]} text @param {number} from */
    const shared = (text, from) => {
      let n = 0;
      while (at + n < password.length && password[at + n] === text[from + n]) n++;
      return n;
    };
    const longest = Math.max(
      ...words.filter((word) => shared(word, 0) === word.length).map((word) => word.length),
      ...runs.flatMap((run) => run.map((_, from) => shared(run, from))),
      ...password.slice(0, at).map((_, from) => shared(password, from)),
    );
    at += longest < minRun ? 1 : longest;
  }
  return count;
}
