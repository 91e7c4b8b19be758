// A program's request: who asks, what will be signed, and the holder's answer.

import { actions, button, el, notice, show } from "./dom.js";
import { form } from "./form.js";
import { fill } from "./language.js";
import { approve, declineButton, expected, statement } from "./request.js";
import { go } from "./router.js";
import { words } from "./words.js";

/** @import {Epass} from "./client.js" */
/** @import {Request} from "./program-messages.js" */

/** @param {Request} request @param {Epass} epass @param {import("./language.js").Phrase} [news] */
export function showApproval(request, epass, news) {
  if (!expected(request, epass)) return showOtherEpass(request);
  const approval = form({ label: words.approve, beside: declineButton(request, words.decline), submit: () => approve(request, epass) });
  // The second half of a double click on the view before this one is no approval.
  approval.addEventListener("click", (event) => event.detail > 1 && event.preventDefault());
  show("approve", words.approveTitle, notice(news, "good"), statement(request), el("p", { class: "hint" }, words.onlyToProgram), approval);
}

/** @param {Request} request */
export function showOtherEpass(request) {
  show(
    "other-epass",
    words.otherEpassTitle,
    notice(fill(words.otherEpass, request.program.display_name), "warning"),
    actions(button("sign-in", words.useOtherEpass, go.signIn, "primary"), declineButton(request)),
  );
}
