// The client's side of docs/api.md in nothing but the language and WebCrypto. The tests hold package holderapi against it.
// It reads {"function": [[arguments], ...], ...} on standard input, and prints the results in the same shape.
import { readFileSync } from "node:fs";

const { subtle } = globalThis.crypto;
const utf8 = (s) => new TextEncoder().encode(s);
const bytes = (s) => Buffer.from(s, "base64url");
const text = (b) => Buffer.from(b).toString("base64url");
const { words, runs } = JSON.parse(readFileSync(new URL("../obvious.json", import.meta.url)));

const normalize = (s) => s
  .replace(/[\u00AD\u034F\u061C\u180E\u200B-\u200F\u202A-\u202E\u2060-\u2069\uFE00-\uFE0F\uFEFF]/gu, "")
  .normalize("NFKC")
  .replace(/[\u2018\u2019]/g, "'").replace(/[\u201C\u201D]/g, '"').replace(/\u1680/g, " ");

const fold = (s) => normalize([...s.normalize("NFKD")]
  .map((c) => c.toLowerCase().toUpperCase().toLowerCase()).join("").replaceAll("i\u0307", "i"));

function checked(typed, normal, limit) {
  const bad = utf8(typed).length > 4096 || normal === "" || [...normal].length > limit ||
    /[\0-\x1F\x7F-\x9F\u2028\u2029\uFFFD\p{Cs}]/u.test(normal) || /[\p{M}\u1160-\u11FF]{17}/u.test(normalize(typed));
  return bad ? null : normal;
}

const username = (s) => checked(s, fold(normalize(s)).replace(/^[ \t\r\n]+|[ \t\r\n]+$/g, ""), 128);
const password = (s) => checked(s, normalize(s), 256);

function pieces(p, name) {
  const common = (at, list, from) => {
    let n = 0;
    while (at + n < p.length && p[at + n] === list[from + n]) n++;
    return n;
  };
  let count = 0;
  for (let at = 0; at < p.length; count++) {
    const fits = [];
    for (const word of [...words, name].map((w) => [...w])) if (common(at, word, 0) === word.length) fits.push(word.length);
    for (const run of runs.flatMap((r) => [[...r], [...r].reverse()])) run.forEach((_, from) => fits.push(common(at, run, from)));
    for (let from = 0; from < at; from++) fits.push(common(at, p, from));
    at += Math.max(1, ...fits.filter((n) => n >= 3));
  }
  return count;
}

async function expand(secret, info) {
  const key = await subtle.importKey("raw", secret, "HKDF", false, ["deriveBits"]);
  return text(await subtle.deriveBits({ name: "HKDF", hash: "SHA-256", salt: new Uint8Array(), info: utf8(info) }, key, 256));
}

async function stretch(secret, salt, iterations) {
  const key = await subtle.importKey("raw", utf8(secret), "PBKDF2", false, ["deriveBits"]);
  return subtle.deriveBits({ name: "PBKDF2", hash: "SHA-256", salt, iterations }, key, 256);
}

const P256 = { name: "ECDSA", namedCurve: "P-256" };
const walletCipher = (iv) => ({ name: "AES-GCM", iv, additionalData: utf8("epassca wallet v1") });
const walletKey = (key) => subtle.importKey("raw", bytes(key), "AES-GCM", false, ["encrypt", "decrypt"]);

const functions = {
  username,
  password,
  rules(name, typed) {
    const p = password(typed);
    if (p === null) return "bad-password";
    if ([...p].length < 15) return "password-too-short";
    return pieces([...fold(p)], username(name)) < 6 ? "password-too-obvious" : "";
  },
  user: async (name) => text(await subtle.digest("SHA-256", utf8("epassca username v1\0" + username(name)))),
  async keys(name, typed, kdf) {
    const salt = Buffer.concat([bytes(kdf.salt), bytes(await functions.user(name))]);
    const master = await stretch(password(typed), salt, kdf.iterations);
    return { proof: await expand(master, "epassca login proof v1"), wallet_key: await expand(master, "epassca wallet key v1") };
  },
  async answers(answers, kdf) {
    const lines = Object.keys(answers).sort().map((id) => `${id}=${answers[id]}\n`).join("");
    return expand(await stretch(lines, bytes(kdf.salt), kdf.iterations), "epassca answers proof v1");
  },
  code(typed) {
    const s = normalize(typed).toUpperCase().replace(/[-\u2010\u2013\u2014 \t\r\n]/g, "").replace(/O/g, "0").replace(/[IL]/g, "1");
    const digits = [...s].map((c) => "0123456789ABCDEFGHJKMNPQRSTVWXYZ".indexOf(c));
    if (digits.length !== 26 || digits.includes(-1) || digits[25] % 4 !== 0) return null;
    const value = digits.reduce((n, d) => n * 32n + BigInt(d), 0n) / 4n;
    return expand(Buffer.from(value.toString(16).padStart(32, "0"), "hex"), "epassca recovery code v1");
  },
  async newKey(key) {
    const pair = await subtle.generateKey(P256, true, ["sign"]);
    const iv = globalThis.crypto.getRandomValues(new Uint8Array(12));
    const sealed = await subtle.encrypt(walletCipher(iv), await walletKey(key), await subtle.exportKey("pkcs8", pair.privateKey));
    return { public_key: text(await subtle.exportKey("raw", pair.publicKey)), wallet: text(Buffer.concat([Buffer.of(1), iv, Buffer.from(sealed)])) };
  },
  sign: (key, wallet, path, body) => functions.signText(key, wallet, `epassca request v1\0${path}\0${body}`),
  async signChange(key, wallet, state, path, body) {
    const digest = text(await subtle.digest("SHA-256", utf8(`epassca request v1\0${path}\0${body}`)));
    return functions.signText(key, wallet, `epassca change v1\0${state}\0${digest}`);
  },
  async signText(key, wallet, message) {
    const der = await subtle.decrypt(walletCipher(bytes(wallet).subarray(1, 13)), await walletKey(key), bytes(wallet).subarray(13));
    const signer = await subtle.importKey("pkcs8", der, P256, false, ["sign"]);
    return text(await subtle.sign({ name: "ECDSA", hash: "SHA-256" }, signer, utf8(message)));
  },
};

const results = {};
for (const [name, calls] of Object.entries(JSON.parse(readFileSync(0, "utf8")))) {
  results[name] = await Promise.all(calls.map((args) => functions[name](...args)));
}
process.stdout.write(JSON.stringify(results));
