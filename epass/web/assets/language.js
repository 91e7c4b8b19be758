// Phrases in both languages. Switching rewrites the page in place, so nothing that was typed is lost.

/** @typedef {{en: string, fr: string}} Phrase */

/** @type {keyof Phrase} */
let language = navigator.languages.map((tag) => tag.slice(0, 2).toLowerCase()).find((tag) => tag === "en" || tag === "fr") ?? "en";

/** @type {WeakMap<Node, Phrase>} */
const phrases = new WeakMap();

export const currentLanguage = () => language;

/** French gets its no-break spaces here, by Canadian usage. @param {string} en @param {string} fr @returns {Phrase} */
export const phrase = (en, fr) => ({ en, fr: fr.replace(/ ([:»])/g, "\u00A0$1").replaceAll("« ", "«\u00A0") });

/** @param {(language: keyof Phrase) => string} write @returns {Phrase} */
export const inBoth = (write) => ({ en: write("en"), fr: write("fr") });

/** Puts value where a phrase has "{}". @param {Phrase} template @param {Phrase | string} value */
export function fill(template, value) {
  return inBoth((l) => template[l].replace("{}", () => (typeof value === "string" ? value : value[l])));
}

/** @param {Date} date @param {Intl.DateTimeFormatOptions} options */
export const dated = (date, options) => inBoth((l) => date.toLocaleString(`${l}-CA`, options));

/** A text node that follows the language. @param {Phrase} words */
export function textNode(words) {
  const node = document.createTextNode(words[language]);
  phrases.set(node, words);
  return node;
}

/** @param {keyof Phrase} chosen */
export function setLanguage(chosen) {
  document.documentElement.lang = language = chosen;
  const walker = document.createTreeWalker(document, NodeFilter.SHOW_TEXT);
  for (let node; (node = walker.nextNode()); ) {
    const words = phrases.get(node);
    if (words) node.nodeValue = words[language];
  }
}
