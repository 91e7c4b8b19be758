// The holder's operations: the browser's counterpart of the Go package epass/holder. Those that change an account
// return a function that sends the change, so that the very same request can be tried again.

import { ask, change } from "./api.js";
import { decode, encode, sha256 } from "./bytes.js";
import { readCertificate } from "./certificate.js";
import { Refusal } from "./refusal.js";
import { answersProof, codeProof, ecdsa, newCode, newKDF, newKey, openWallet, passwordKeys, reseal, sign, userOf, verify } from "./secrets.js";

/** @import {Answers, KDF, Keys} from "./secrets.js" */
/**
 * @typedef {object} Epass
 * @property {string} mbun
 * @property {CryptoKey} key cannot be exported
 * @property {import("./certificate.js").Certificate} certificate
 * @property {string[]} chain the CAs above it in base64url, nearest first
 * @property {Date} [lastSignIn] the one before this
 * @property {boolean} [hasQuestions] only a login tells
 * @property {boolean} [questionsClosed]
 */
/** @typedef {{code: string} | {answers: Answers, kdf: KDF}} Proof what a holder shows in place of the password */
/** @typedef {{request: {user: string, proof: string}, keys: Keys}} Credentials */
/** @typedef {{sent: any, epass: Epass, key: CryptoKey, state?: string}} Opened an epass as a login found it */

/** Checks that what the CA sent certifies key, for that MBUN. @param {any} sent @param {CryptoKey} key @returns {Promise<Epass>} */
async function accept(sent, key) {
  try {
    const certificate = readCertificate(decode(sent.certificate));
    const certified = await crypto.subtle.importKey("spki", certificate.publicKey, ecdsa, false, ["verify"]);
    const probe = "epassca key check";
    if (/^[0-9a-f]{32}$/.test(sent.mbun) && certificate.subject === sent.mbun && (await verify(certified, probe, await sign(key, probe)))) {
      return {
        mbun: sent.mbun,
        key,
        certificate,
        chain: sent.chain,
        lastSignIn: sent.last_sign_in ? new Date(sent.last_sign_in) : undefined,
        hasQuestions: sent.wallet ? Boolean(sent.questions) : undefined,
        questionsClosed: Boolean(sent.questions_closed),
      };
    }
  } catch {
    // Malformed is as bad as wrong.
  }
  throw new Refusal("bad-response");
}

/** @param {string} username @param {string} password @returns {Promise<Credentials>} */
async function credentials(username, password) {
  const user = await userOf(username);
  const { kdf } = await ask("/v1/login/parameters", { user });
  const keys = await passwordKeys(user, password, kdf);
  return { request: { user, proof: keys.proof }, keys };
}

/** @param {Credentials} creds @param {any} sent @returns {Promise<Opened>} */
async function open(creds, sent) {
  const epass = await accept(sent, await openWallet(creds.keys, sent.wallet));
  return { sent, epass, key: epass.key, state: sent.state };
}

/** It also has an account from the first release accept only signed changes from now on. @param {Credentials} creds */
async function login(creds) {
  const found = await open(creds, await ask("/v1/login", creds.request));
  if (!found.state || found.sent.signed_only) return found;
  try {
    const mark = await change("/v1/login", creds.request, undefined, found);
    return await open(creds, { ...(await mark()), last_sign_in: found.sent.last_sign_in });
  } catch {
    // The holder has signed in, and the next login or change marks the account.
    return found;
  }
}

/**
 * Logs in and prepares a change. Sending it does both again if another change came in between.
 * @param {Credentials} creds @param {(found: Opened) => Promise<() => Promise<any>>} prepare
 */
async function signed(creds, prepare) {
  let found = await login(creds);
  let send = await prepare(found);
  return async () => {
    await send().catch(async (error) => {
      if (error.code !== "key-changed") throw error;
      try {
        found = await login(creds);
        send = await prepare(found);
        await send();
      } catch (next) {
        if (next instanceof Refusal) next.outcomeUnknown ||= error.outcomeUnknown;
        throw next;
      }
    });
    return found.epass;
  };
}

/** Returns whichever epass is current afterwards: another tab may have renewed it first. @param {Credentials} creds @param {Opened} old */
async function renew(creds, old) {
  const { key, members } = await newKey(creds.keys);
  const send = await change("/v1/renew", { ...creds.request, replaces: encode(await sha256(old.epass.certificate.der)), ...members }, key, old);
  return open(creds, await send());
}

/** Fetches and opens the epass, and renews it if that is due. @param {string} username @param {string} password @returns {Promise<Epass>} */
export async function signIn(username, password) {
  const creds = await credentials(username, password);
  const found = await login(creds);
  if (!found.sent.renew) return found.epass;
  // A renewal can wait for the next time. After a failed one, only the CA knows which certificate is current.
  const { epass } = await renew(creds, found).catch(() => login(creds));
  return { ...epass, lastSignIn: found.epass.lastSignIn };
}

/** @param {string} user @param {string} password */
async function newPassword(user, password) {
  const kdf = newKDF();
  const keys = await passwordKeys(user, password, kdf);
  return { keys, password: { kdf, proof: keys.proof } };
}

/** @param {Answers} answers */
async function newAnswers(answers) {
  const kdf = newKDF();
  return { questions: Object.keys(answers).sort(), kdf, proof: await answersProof(answers, kdf) };
}

/** Keeps a new recovery code from being lost with the response. @param {Refusal} refusal @param {string} code @returns {never} */
function failWith(refusal, code) {
  // A certificate that the page does not accept was issued all the same.
  refusal.outcomeUnknown ||= refusal.code === "bad-response";
  if (refusal.outcomeUnknown) refusal.newCode = code;
  throw refusal;
}

/** Prepares a request that sets a password, a key and a recovery code. @param {string} path @param {string} user @param {string} typed @param {object} rest */
async function certify(path, user, typed, rest) {
  const { keys, password } = await newPassword(user, typed);
  const { key, members } = await newKey(keys);
  const code = newCode();
  const send = await change(path, { user, password, ...members, code_proof: await codeProof(code), ...rest }, key);
  return () =>
    send()
      .then(async (sent) => ({ epass: await accept(sent, key), code }))
      .catch((refusal) => failWith(refusal, code));
}

/** @param {{ticket: string, username: string, password: string, answers?: Answers}} r */
export async function register({ ticket, username, password, answers }) {
  return certify("/v1/register", await userOf(username), password, { ticket, answers: answers && (await newAnswers(answers)) });
}

/** @param {string} username @param {string} [ticket] names the account instead @returns {Promise<{questions: string[], kdf: KDF}>} */
export async function recoveryParameters(username, ticket) {
  return ask("/v1/recovery/parameters", ticket ? { ticket } : { user: await userOf(username) });
}

/** @param {Proof} proof */
async function prove(proof) {
  if ("code" in proof) return { method: "code", proof: await codeProof(proof.code) };
  return { method: "answers", proof: await answersProof(proof.answers, proof.kdf) };
}

/** @param {{ticket?: string, username: string, proof: Proof, password: string, compromised: boolean}} r */
export async function recover({ ticket, username, proof, password, compromised }) {
  return certify("/v1/recover", await userOf(username), password, { ...(await prove(proof)), ticket, compromised });
}

/** @param {{username: string, proof: Proof, compromised: boolean}} r */
export async function revoke({ username, proof, compromised }) {
  return change("/v1/revoke", { user: await userOf(username), ...(await prove(proof)), compromised });
}

/**
 * Puts the key under a new password. With replaceKey it then renews, since whoever knew the old password may have
 * kept the key; keyKept says that this failed.
 * @param {{username: string, current: string, password: string, replaceKey: boolean}} r
 */
export async function changePassword({ username, current, password: typed, replaceKey }) {
  const creds = await credentials(username, current);
  const { user } = creds.request;
  const { keys, password } = await newPassword(user, typed);
  const send = await signed(creds, async (found) => {
    const wallet = await reseal(found.sent.wallet, creds.keys, keys);
    return change("/v1/password", { ...creds.request, password, wallet }, found.key, found);
  });
  const next = { request: { user, proof: keys.proof }, keys };
  const replace = async () => (await renew(next, await login(next))).epass;
  return async () => {
    const epass = await send();
    const renewed = replaceKey ? await replace().catch(() => undefined) : epass;
    return { certificate: (renewed ?? epass).certificate, keyKept: !renewed };
  };
}

/** @param {string} username @param {string} password @param {object} data */
async function changeRecovery(username, password, data) {
  const creds = await credentials(username, password);
  return signed(creds, (found) => change("/v1/recovery/data", { ...creds.request, ...data }, undefined, found));
}

/** @param {{username: string, current: string}} r */
export async function replaceCode({ username, current }) {
  const code = newCode();
  const send = await changeRecovery(username, current, { code_proof: await codeProof(code) });
  return () => send().then(() => code, (refusal) => failWith(refusal, code));
}

/** Without answers, it removes the questions. @param {{username: string, current: string, answers?: Answers}} r */
export async function replaceAnswers({ username, current, answers }) {
  return changeRecovery(username, current, answers ? { answers: await newAnswers(answers) } : { remove_answers: true });
}
