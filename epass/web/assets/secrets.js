// What is derived from a username, a password, a recovery code or five answers, and the wallet.

import { concat, decode, encode, random, sha256, utf8 } from "./bytes.js";
import { normalize, normalizePassword, normalizeUsername } from "./normalize.js";
import { Refusal } from "./refusal.js";

/** @import {Bytes} from "./bytes.js" */
/** @typedef {{algorithm: string, iterations: number, salt: string}} KDF */
/** @typedef {{proof: string, walletKey: CryptoKey}} Keys the halves of a stretched password; the CA sees the proof */
/** @typedef {Record<string, string>} Answers the ids of answers, by the ids of their questions */

const { subtle } = crypto;
const algorithm = "PBKDF2-SHA256";
const minIterations = 600_000;
const maxIterations = 10_000_000;
const saltSize = 16;

export const ecdsa = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

/** What stands for a username in requests. @param {string} username */
export async function userOf(username) {
  return encode(await sha256(utf8(`epassca username v1\0${normalizeUsername(username)}`)));
}

/** @returns {KDF} */
export const newKDF = () => ({ algorithm, iterations: minIterations, salt: encode(random(saltSize)) });

/** @param {string} info */
const hkdf = (info) => ({ name: "HKDF", hash: "SHA-256", salt: new Uint8Array(), info: utf8(info) });

/** Takes a secret over, and wipes the copy that script can read. @param {Bytes} secret */
async function master(secret) {
  const key = await subtle.importKey("raw", secret, "HKDF", false, ["deriveBits", "deriveKey"]);
  secret.fill(0);
  return key;
}

/** @param {CryptoKey} key @param {string} info */
const expand = async (key, info) => encode(await subtle.deriveBits(hkdf(info), key, 256));

/** Refuses weak and absurd parameters. @param {string} secret @param {KDF} kdf @param {Bytes} moreSalt */
async function stretch(secret, kdf, moreSalt) {
  const { iterations } = kdf;
  const salt = decode(kdf.salt);
  const sound = Number.isInteger(iterations) && iterations >= minIterations && iterations <= maxIterations;
  if (kdf.algorithm !== algorithm || !sound || salt.length !== saltSize) throw new Refusal("bad-kdf");
  const key = await subtle.importKey("raw", utf8(secret), "PBKDF2", false, ["deriveBits"]);
  const parameters = { name: "PBKDF2", hash: "SHA-256", salt: concat(salt, moreSalt), iterations };
  return master(new Uint8Array(await subtle.deriveBits(parameters, key, 256)));
}

/** @param {string} user @param {string} password @param {KDF} kdf @returns {Promise<Keys>} */
export async function passwordKeys(user, password, kdf) {
  const key = await stretch(normalizePassword(password), kdf, decode(user));
  const aes = { name: "AES-GCM", length: 256 };
  return {
    proof: await expand(key, "epassca login proof v1"),
    walletKey: await subtle.deriveKey(hkdf("epassca wallet key v1"), key, aes, false, ["encrypt", "decrypt", "unwrapKey"]),
  };
}

/** @param {Answers} answers @param {KDF} kdf */
export async function answersProof(answers, kdf) {
  const lines = Object.keys(answers).sort().map((id) => `${id}=${answers[id]}\n`);
  return expand(await stretch(lines.join(""), kdf, new Uint8Array()), "epassca answers proof v1");
}

// A recovery code is 128 bits and two zero bits in Crockford's alphabet, where no letter passes for a digit.
const alphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";

export function newCode() {
  const bits = Array.from(random(16), (b) => b.toString(2).padStart(8, "0")).join("") + "00";
  const text = bits.replace(/.{5}/g, (five) => alphabet[parseInt(five, 2)]);
  return text.replace(/(.{5})(?=.{6})/g, "$1-");
}

/** The proof of a recovery code, however it was typed. @param {string} code */
export async function codeProof(code) {
  const text = normalize(code).toUpperCase().replaceAll("O", "0").replace(/[IL]/g, "1").replace(/[-\u2010\u2013\u2014 \t\r\n]/g, "");
  const bits = Array.from(text, (c) => alphabet.indexOf(c).toString(2).padStart(5, "0")).join("");
  if (!/^[01]{128}00$/.test(bits)) throw new Refusal("bad-recovery-code");
  const raw = Uint8Array.from({ length: 16 }, (_, i) => parseInt(bits.slice(8 * i, 8 * i + 8), 2));
  return expand(await master(raw), "epassca recovery code v1");
}

// A wallet is a version byte, a 12-byte nonce, and the PKCS#8 key under AES-256-GCM.
const walletVersion = 1;

/** @param {Bytes} iv */
const gcm = (iv) => ({ name: "AES-GCM", iv, additionalData: utf8("epassca wallet v1") });

/** Wipes pkcs8. @param {Keys} keys @param {ArrayBuffer} pkcs8 */
async function seal(keys, pkcs8) {
  const iv = random(12);
  const sealed = new Uint8Array(await subtle.encrypt(gcm(iv), keys.walletKey, pkcs8));
  new Uint8Array(pkcs8).fill(0);
  return encode(concat([walletVersion], iv, sealed));
}

/** Returns a wallet's key in a form that can sign and cannot be read. @param {Keys} keys @param {string} wallet */
export async function openWallet(keys, wallet) {
  try {
    const raw = decode(wallet);
    if (raw[0] === walletVersion) {
      return await subtle.unwrapKey("pkcs8", raw.slice(13), keys.walletKey, gcm(raw.slice(1, 13)), ecdsa, false, ["sign"]);
    }
  } catch {
    // Every kind of damage gets the same answer.
  }
  throw new Refusal("bad-wallet");
}

/** Puts a wallet's key under another password. @param {string} wallet @param {Keys} from @param {Keys} to */
export async function reseal(wallet, from, to) {
  const raw = decode(wallet);
  return seal(to, await subtle.decrypt(gcm(raw.slice(1, 13)), from.walletKey, raw.slice(13)));
}

/** Makes a key and its wallet. The key that is returned comes out of that wallet. @param {Keys} keys */
export async function newKey(keys) {
  const pair = await subtle.generateKey(ecdsa, true, ["sign"]);
  const wallet = await seal(keys, await subtle.exportKey("pkcs8", pair.privateKey));
  const members = { public_key: encode(await subtle.exportKey("raw", pair.publicKey)), wallet };
  return { key: await openWallet(keys, wallet), members };
}

/** An ES256 signature (RFC 7518, section 3.4). @param {CryptoKey} key @param {string} text */
export const sign = async (key, text) => encode(await subtle.sign(ecdsa, key, utf8(text)));

/** @param {CryptoKey} key @param {string} text @param {string} signature */
export const verify = (key, text, signature) => subtle.verify(ecdsa, key, decode(signature), utf8(text));
