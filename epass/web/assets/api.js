// Requests to the CA. One whose response is lost is sent again byte for byte, which the CA recognises.

import { encode, sha256, utf8 } from "./bytes.js";
import { Refusal } from "./refusal.js";
import { sign } from "./secrets.js";

const attempts = 4;
const attemptTimeout = 20_000;
const firstPause = 200;
const problemPrefix = "urn:epassca:problem:";
const always = { "Content-Type": "application/json", "Epass-Protocol": "2" };

/** @param {string} url @param {RequestInit} init @returns {Promise<{result?: any, refusal?: Refusal, lost?: boolean}>} */
async function attempt(url, init) {
  let response, text;
  try {
    // A redirect would take a proof to another host.
    response = await fetch(url, { ...init, credentials: "omit", redirect: "error", signal: AbortSignal.timeout(attemptTimeout) });
    text = await response.text();
  } catch {
    return { refusal: new Refusal("network"), lost: true };
  }
  if (response.status === 204) return {};
  let body;
  try {
    body = JSON.parse(text);
  } catch {
    return { refusal: new Refusal("unavailable"), lost: true };
  }
  if (response.ok) return { result: body };
  const lost = response.status >= 500;
  const named = !lost && String(body?.type).startsWith(problemPrefix);
  const refusal = new Refusal(named ? body.type.slice(problemPrefix.length) : "unavailable");
  refusal.retryAfter = Number(response.headers.get("Retry-After")) || 0;
  refusal.hint = String(body?.hint ?? "");
  return { refusal, lost };
}

/** @param {string} url @param {RequestInit} init @param {{unknown: boolean}} [outcome] of a change, over all its tries */
async function persist(url, init, outcome) {
  for (let n = 1; ; n++) {
    const { result, refusal, lost } = await attempt(url, init);
    if (!refusal) return result;
    // Not even a refusal settles what an earlier attempt did: the account may have moved on since.
    if (outcome && lost) outcome.unknown = true;
    if (n === attempts || !(lost || ["rate-limited", "changed-meanwhile"].includes(refusal.code))) {
      refusal.outcomeUnknown = Boolean(outcome?.unknown);
      throw refusal;
    }
    await new Promise((resolve) => setTimeout(resolve, firstPause << (n - 1)));
  }
}

/** @param {string} url @param {RequestCache} [cache] */
export const get = (url, cache) => persist(url, { cache });

/** Sends a request that changes nothing. @param {string} path @param {object} request */
export function ask(path, request) {
  return persist(path, { method: "POST", headers: always, body: JSON.stringify(request) });
}

/**
 * Prepares a request that changes the account. The function that it returns may be called again after a failure.
 * @param {string} path @param {object} request @param {CryptoKey} [key] signs the request
 * @param {{key: CryptoKey, state?: string}} [current] signs it as the account's present key, for the state that a login gave
 */
export async function change(path, request, key, current) {
  const body = JSON.stringify(request);
  const headers = new Headers(always);
  const text = `epassca request v1\0${path}\0${body}`;
  if (key) headers.set("Epass-Signature", await sign(key, text));
  if (current) {
    const digest = encode(await sha256(utf8(text)));
    headers.set("Epass-Current-Signature", await sign(current.key, `epassca change v1\0${current.state ?? ""}\0${digest}`));
  }
  const outcome = { unknown: false };
  return () => persist(path, { method: "POST", headers, body }, outcome);
}
