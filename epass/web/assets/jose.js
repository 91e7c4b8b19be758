// The one kind of JWS and the one kind of JWE that the protocol uses.

import { concat, decode, encode, fromUTF8, random, sha256, utf8 } from "./bytes.js";
import { ecdsa, sign, verify } from "./secrets.js";

const { subtle } = crypto;

/** @param {object} value */
const part = (value) => encode(utf8(JSON.stringify(value)));

/** @param {unknown} value @returns {number} */
function countMembers(value) {
  if (typeof value !== "object" || value === null) return 0;
  return Object.values(value).reduce((n, inner) => n + countMembers(inner), Array.isArray(value) ? 0 : Object.keys(value).length);
}

/** Refuses a repeated member (RFC 7515, section 4), in which a program could have said anything. @param {string} encoded */
function readPart(encoded) {
  const text = fromUTF8(decode(encoded));
  const value = JSON.parse(text);
  const names = (text.match(/"(?:[^"\\]|\\.)*"\s*:?/g) ?? []).filter((token) => token.endsWith(":"));
  if (names.length !== countMembers(value)) throw new SyntaxError("repeated member");
  return value;
}

/** Reads a compact JWS (RFC 7515, section 7.1) that nobody has vouched for yet. @param {string} compact @param {string} typ */
export function readJWS(compact, typ) {
  const parts = compact.split(".");
  const header = readPart(parts[0]);
  if (parts.length !== 3 || Object.keys(header).length !== 2 || header.alg !== "ES256" || header.typ !== typ) {
    throw new SyntaxError("wrong kind of JWS");
  }
  return {
    payload: readPart(parts[1]),
    /** @param {string} point a public key from the list of programs */
    async signedBy(point) {
      return verify(await subtle.importKey("raw", decode(point), ecdsa, false, ["verify"]), `${parts[0]}.${parts[1]}`, parts[2]);
    },
  };
}

/** @param {object} header @param {object} payload @param {CryptoKey} key */
export async function signJWS(header, payload, key) {
  const signed = `${part({ alg: "ES256", ...header })}.${part(payload)}`;
  return `${signed}.${await sign(key, signed)}`;
}

/** @param {number} n */
const uint32 = (n) => [24, 16, 8, 0].map((shift) => (n >>> shift) & 0xff);

/** Encrypts with ECDH-ES and A256GCM (RFC 7518, sections 4.6 and 5.3). @param {string} jws @param {string} point */
export async function encryptJWE(jws, point) {
  const ecdh = { name: "ECDH", namedCurve: "P-256" };
  const enc = "A256GCM";
  const recipient = await subtle.importKey("raw", decode(point), ecdh, false, []);
  const ephemeral = await subtle.generateKey(ecdh, false, ["deriveBits"]);
  const z = new Uint8Array(await subtle.deriveBits({ name: "ECDH", public: recipient }, ephemeral.privateKey, 256));
  // One round of the Concat KDF, with no party information (section 4.6.2).
  const secret = await sha256(concat(uint32(1), z, uint32(enc.length), utf8(enc), uint32(0), uint32(0), uint32(256)));
  const key = await subtle.importKey("raw", secret, "AES-GCM", false, ["encrypt"]);
  const { kty, crv, x, y } = await subtle.exportKey("jwk", ephemeral.publicKey);
  const header = part({ alg: "ECDH-ES", enc, cty: "JWT", epk: { kty, crv, x, y } });
  const iv = random(12);
  const sealed = await subtle.encrypt({ name: "AES-GCM", iv, additionalData: utf8(header) }, key, utf8(jws));
  return [header, "", encode(iv), encode(sealed.slice(0, -16)), encode(sealed.slice(-16))].join(".");
}
