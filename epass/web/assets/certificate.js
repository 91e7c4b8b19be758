// Reads the few fields of a certificate that the pages need (RFC 5280, section 4.1). It validates no path: the
// certificate comes from the origin that this script comes from.

import { fromUTF8, hex } from "./bytes.js";

/** @import {Bytes} from "./bytes.js" */
/** @typedef {{tag: number, whole: Bytes, content: Bytes}} Element */
/** @typedef {ReturnType<typeof readCertificate>} Certificate */

/** Splits DER into its elements. @param {Bytes} der */
function elements(der) {
  /** @type {Element[]} */
  const found = [];
  for (let at = 0; at < der.length; ) {
    const first = der[at + 1];
    const start = at + 2 + (first < 0x80 ? 0 : first - 0x80);
    const end = start + (first < 0x80 ? first : der.subarray(at + 2, start).reduce((n, b) => n * 256 + b, 0));
    if (!(end <= der.length)) throw new SyntaxError("truncated DER");
    found.push({ tag: der[at], whole: der.subarray(at, end), content: der.subarray(start, end) });
    at = end;
  }
  return found;
}

/** @param {Element} element */
const children = (element) => elements(element.content);

/** RFC 5280, section 4.1.2.5. @param {Element} element */
function time({ tag, content }) {
  const text = fromUTF8(content);
  const century = tag !== 0x17 ? "" : text < "50" ? "20" : "19";
  const date = new Date((century + text).replace(/^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)Z$/, "$1-$2-$3T$4:$5:$6Z"));
  if (Number.isNaN(date.getTime())) throw new SyntaxError("bad time");
  return date;
}

/** @param {Element} name */
function commonName(name) {
  const found = children(name).flatMap(children).map(children).findLast(([type]) => hex(type.content) === "550403");
  return found ? fromUTF8(found[1].content) : "";
}

/** Throws on anything but a version 3 certificate. @param {Bytes} der */
export function readCertificate(der) {
  const [tbs] = children(elements(der)[0]);
  const [, serial, , issuer, validity, subject, publicKey] = children(tbs);
  const [notBefore, notAfter] = children(validity).map(time);
  return {
    der,
    serial: hex(serial.content).replace(/^00/, ""),
    issuer: commonName(issuer),
    subject: commonName(subject),
    notBefore,
    notAfter,
    publicKey: publicKey.whole,
  };
}
