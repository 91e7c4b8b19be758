// A program's request and its result, as docs/protocol.md specifies them, and tickets.

import { base64, decode, utf8 } from "./bytes.js";
import { encryptJWE, readJWS, signJWS } from "./jose.js";
import { Refusal } from "./refusal.js";

/** @typedef {{name: string, origin: string, display_name: import("./language.js").Phrase, signing_key: string, encryption_key: string}} Program */
/** @typedef {{name: string, label: string, value: string}} Field */
/** @typedef {{v: 1, purpose: string, nonce: string, lang: "en" | "fr", title: string, fields?: Field[]}} Statement */
/** @typedef {{compact: string, purpose: "register" | "recover"}} Ticket */
/** @typedef {{program: Program, statement: Statement, expires: number, returnURL: string, signer?: string, ticket?: Ticket}} Request */
/** @typedef {(value: any) => boolean} Rule */

const maxRequest = 16_384;
const maxTicket = 2048;

const hiding = /[\p{Cc}\p{Cs}\u061C\u200B\u200E\u200F\u2028-\u202E\u2060-\u2069\uFEFF\uFFF9-\uFFFD\u{E0000}-\u{E007F}]/u;

/** @param {RegExp} pattern @returns {Rule} */
const matching = (pattern) => (value) => typeof value === "string" && pattern.test(value);
/** @param {...unknown} allowed @returns {Rule} */
const oneOf = (...allowed) => (value) => allowed.includes(value);
/** @param {Rule} rule @returns {Rule} */
const optional = (rule) => (value) => value === undefined || rule(value);
/** Refuses any member that has no rule. @param {Record<string, Rule>} rules @returns {Rule} */
const object = (rules) => (value) =>
  Object.keys(value).every((name) => Object.hasOwn(rules, name)) && Object.entries(rules).every(([name, rule]) => rule(value[name]));

/** @type {Rule} */
const isLine = (value) => typeof value === "string" && value !== "" && utf8(value).length <= 200 && !hiding.test(value);
/** @type {Rule} */
const isValue = (value) => typeof value === "string" && utf8(value).length <= 2000 && !hiding.test(value.replaceAll("\n", " "));
/** @type {Rule} */
const isTime = (value) => Number.isSafeInteger(value) && value > 0;
const isName = matching(/^[a-z0-9_-]{1,40}$/);
const isNonce = matching(/^[\w-]{22,64}$/);
const isMBUN = matching(/^[0-9a-f]{32}$/);
const isField = object({ name: isName, label: isLine, value: isValue });
/** @type {Rule} */
const areFields = (list) =>
  Array.isArray(list) && list.length >= 1 && list.length <= 32 && list.every(isField) && new Set(list.map((f) => f.name)).size === list.length;

/**
 * Returns the payload of a JWS by a listed program to this origin, or throws a Refusal.
 * @param {"request" | "ticket"} kind @param {string} compact @param {number} limit @param {Program[]} programs
 * @param {(program: Program, payload: any) => Record<string, Rule>} rules for the members other than iss, aud and exp
 */
async function admit(kind, compact, limit, programs, rules) {
  try {
    if (compact.length <= limit) {
      const { payload, signedBy } = readJWS(compact, `epass-${kind}+jwt`);
      const program = programs.find(({ name }) => name === payload.iss);
      if (!program) throw new Refusal("unknown-program");
      const sound = object({ iss: oneOf(program.name), aud: oneOf(location.origin), exp: isTime, ...rules(program, payload) });
      if ((await signedBy(program.signing_key)) && sound(payload)) return { program, payload };
    }
  } catch (error) {
    if (error instanceof Refusal) throw error;
  }
  throw new Refusal(`bad-${kind}`);
}

/** A ticket that says too much must not reach the CA at all. @param {string} compact @param {Program[]} programs @returns {Promise<Ticket>} */
export async function readTicket(compact, programs) {
  const { payload } = await admit("ticket", compact, maxTicket, programs, (_, { purpose }) => ({
    purpose: oneOf("register", "recover"),
    jti: isNonce,
    mbun: purpose === "recover" ? isMBUN : oneOf(undefined),
  }));
  return { compact, purpose: payload.purpose };
}

/** @param {string} compact @param {Program[]} programs @returns {Promise<Request>} */
export async function readRequest(compact, programs) {
  const { program, payload } = await admit("request", compact, maxRequest, programs, ({ origin }) => ({
    v: oneOf(1),
    purpose: isName,
    nonce: isNonce,
    lang: oneOf("en", "fr"),
    title: isLine,
    fields: optional(areFields),
    return: (url) => matching(/^[!-~]{1,512}$/)(url) && !/[#\\]/.test(url) && url.startsWith(`${origin}/`),
    ticket: optional(matching(/./)),
    signer: optional(isMBUN),
  }));
  const { v, purpose, nonce, lang, title, fields } = payload;
  const ticket = payload.ticket && (await readTicket(payload.ticket, [program]).catch(() => Promise.reject(new Refusal("bad-request"))));
  const statement = { v, purpose, nonce, lang, title, fields };
  return { program, statement, expires: payload.exp * 1000, returnURL: payload.return, signer: payload.signer, ticket };
}

/** Signs the statement, and returns the address that takes it to the program. @param {Request} request @param {import("./client.js").Epass} epass */
export async function resultURL({ program, statement, returnURL }, epass) {
  const x5c = [epass.certificate.der, ...epass.chain.map(decode)].map(base64);
  const payload = { ...statement, aud: program.name, origin: program.origin, iat: Math.floor(Date.now() / 1000) };
  const approval = await signJWS({ typ: "epass-approval+jwt", x5c }, payload, epass.key);
  return `${returnURL}#result=${await encryptJWE(approval, program.encryption_key)}`;
}

/** @param {Request} request */
export const cancelURL = ({ statement, returnURL }) => `${returnURL}#cancel=${statement.nonce}`;
