// The controls for recovery questions.

import { random } from "./bytes.js";
import { el } from "./dom.js";
import { field } from "./form.js";
import { fill } from "./language.js";
import { Refusal } from "./refusal.js";
import { words } from "./words.js";

/** @import {Values} from "./form.js" */
/** @typedef {{id: string, en: string, fr: string, answers: {id: string, en: string, fr: string}[]}} Question */

const count = 5;
const prefix = "answer-";

/** @param {Question} question @param {boolean} required */
function answerField(question, required) {
  const options = question.answers.map((answer) => el("option", { value: answer.id }, answer));
  const blank = el("option", { value: "" }, required ? words.chooseAnswer : words.skipQuestion);
  return field(el("select", { name: prefix + question.id, required, autocomplete: "off" }, blank, ...options), question);
}

/** Offers every question, of which the holder answers five. @param {Question[]} all */
export function questionChooser(all) {
  // In a fixed order, most people would answer the first five.
  const order = random(all.length);
  const shuffled = all.map((question, i) => ({ question, place: order[i] })).sort((a, b) => a.place - b.place);
  const tally = el("p", { class: "tally", role: "status" });
  const fields = shuffled.map(({ question }) => answerField(question, false));
  const group = el("fieldset", {}, el("legend", {}, words.chooseQuestions), el("p", { class: "hint" }, words.questionsHint), ...fields, tally);
  const recount = () => {
    const answered = Array.from(group.querySelectorAll("select")).filter((select) => select.value).length;
    tally.replaceChildren(el("span", {}, fill(words.answered, String(answered))));
  };
  group.addEventListener("change", recount);
  recount();
  return group;
}

/** Asks an account's own questions. @param {Question[]} all @param {string[]} ids */
export function questionAsker(all, ids) {
  const asked = all.filter((question) => ids.includes(question.id));
  if (asked.length !== count) throw new Refusal("bad-response");
  return el("fieldset", {}, el("legend", {}, words.yourAnswers), ...asked.map((question) => answerField(question, true)));
}

/** @param {Values} values */
export function answersIn(values) {
  const given = Object.entries(values).filter(([name, value]) => name.startsWith(prefix) && value);
  if (given.length !== count) throw new Refusal("bad-answers");
  return Object.fromEntries(given.map(([name, value]) => [name.slice(prefix.length), value]));
}
