// What the page knows for as long as it is open. None of it is secret: a key lives only in the view that uses it, and
// goes with that view.

import { get } from "./api.js";

export const visit = {
  /** @type {import("./program-messages.js").Program[]} */
  programs: [],
  /** @type {import("./questions.js").Question[]} */
  questions: [],
  /** @type {import("./normalize.js").Obvious} */
  obvious: { words: [], runs: [] },
  byCode: false,
  byAnswers: false,
  /** @type {import("./program-messages.js").Request | undefined} */
  request: undefined,
  /** Is cleared once it is spent. @type {import("./program-messages.js").Ticket | undefined} */
  ticket: undefined,
};

/** Fetches the same lists whoever sent the holder here, or nobody, so that the CA cannot tell. */
export async function loadLists() {
  const [{ programs }, recovery, obvious] = await Promise.all([
    get("/v1/programs", "no-store"),
    get("/v1/questions", "no-cache"),
    get(new URL("obvious.json", import.meta.url).href),
  ]);
  visit.programs = programs;
  visit.obvious = obvious;
  visit.questions = recovery.questions;
  visit.byCode = recovery.recovery_by_code;
  visit.byAnswers = recovery.recovery_by_answers;
}
