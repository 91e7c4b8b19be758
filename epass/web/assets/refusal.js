/** A refusal, by the CA or by this page. problems.js puts its code into words. */
export class Refusal extends Error {
  /** How many seconds a lockout lasts. */
  retryAfter = 0;
  /** The CA's hint, in English. */
  hint = "";
  /** Set if the CA may have made the change all the same. */
  outcomeUnknown = false;
  /** The recovery code that is in force if it did. */
  newCode = "";

  /** @param {string} code @param {string} [field] the name of the control at fault, if the code does not tell */
  constructor(code, field) {
    super(code);
    this.code = code;
    this.field = field;
  }
}
