// Byte strings and their encodings.

/** @typedef {Uint8Array<ArrayBuffer>} Bytes */

/** @param {string} text @returns {Bytes} */
export const utf8 = (text) => new TextEncoder().encode(text);

/** Throws on anything that is not UTF-8. @param {Bytes} bytes */
export const fromUTF8 = (bytes) => new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);

/** @param {number} length @returns {Bytes} */
export const random = (length) => crypto.getRandomValues(new Uint8Array(length));

/** @param {...ArrayLike<number>} parts @returns {Bytes} */
export const concat = (...parts) => Uint8Array.from(parts.flatMap((part) => Array.from(part)));

/** @param {Bytes} bytes @returns {Promise<Bytes>} */
export const sha256 = async (bytes) => new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));

/** @param {Bytes} bytes */
export const hex = (bytes) => Array.from(bytes, (b) => b.toString(16).padStart(2, "0")).join("");

/** Base64 with padding (RFC 4648, section 4). @param {Bytes} bytes */
export const base64 = (bytes) => btoa(Array.from(bytes, (b) => String.fromCharCode(b)).join(""));

/** Base64url without padding (RFC 7515, section 2). @param {Bytes | ArrayBuffer} bytes */
export function encode(bytes) {
  return base64(new Uint8Array(bytes)).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
}

/** Throws on anything that encode would not have written. @param {string} text @returns {Bytes} */
export function decode(text) {
  const bytes = Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
  if (encode(bytes) !== text) throw new SyntaxError("not base64url");
  return bytes;
}
