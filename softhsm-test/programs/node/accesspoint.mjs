// An access point written from docs/protocol.md with jose and OpenSSL, and none of this project's code.
// It enrols whoever asks, since identification is no part of the protocol.
// Usage: node accesspoint.mjs KEYS_DIR ROOT_PEM
import { execFileSync } from "node:child_process";
import { X509Certificate, createPrivateKey, randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { isDeepStrictEqual } from "node:util";
import { SignJWT, compactDecrypt, decodeProtectedHeader, jwtVerify } from "jose";

const [dir, root] = process.argv.slice(2);
const { name, origin, epass_url } = JSON.parse(readFileSync(`${dir}/program.json`, "utf8"));
const signingKey = createPrivateKey(readFileSync(`${dir}/signing.key`));
const encryptionKey = createPrivateKey(readFileSync(`${dir}/encryption.key`));
const baseName = new X509Certificate(readFileSync(root)).subject.replace(/\nCN=.*$/, "");

const pending = new Map(); // nonce → {statement, browser, exp}
const enrolled = new Map(); // MBUN → PID
const random = () => randomBytes(16).toString("base64url");
const now = () => Math.floor(Date.now() / 1000);
const sign = (typ, claims) => new SignJWT(claims).setProtectedHeader({ alg: "ES256", typ }).sign(signingKey);

function check(holds, what) {
  if (!holds) throw new Error(what);
}

async function request(purpose, browser) {
  const fields = [{ name: "note", label: "Remarque", value: "Première ligne\n<seconde> ✓" }];
  const statement = { v: 1, purpose, nonce: random(), lang: "fr", title: "Essai", fields };
  const common = { iss: name, aud: epass_url, exp: now() + 300 };
  const ticket = purpose === "enrol" ? await sign("epass-ticket+jwt", { ...common, purpose: "register", jti: random() }) : undefined;
  pending.set(statement.nonce, { statement, browser, exp: common.exp });
  return `${epass_url}/#request=${await sign("epass-request+jwt", { ...statement, ...common, return: `${origin}/return`, ticket })}`;
}

// Checks 5 to 7, for an appliance with one issuing CA.
function mbunOf([leaf, issuer]) {
  const [leafFile, issuerFile] = [`${dir}/leaf.pem`, `${dir}/issuer.pem`];
  writeFileSync(leafFile, leaf.toString());
  writeFileSync(issuerFile, issuer.toString());
  const openssl = (...args) => execFileSync("openssl", args, { encoding: "utf8", stdio: "pipe" });
  openssl("verify", "-CAfile", root, "-untrusted", issuerFile, "-policy", "2.999.1", "-explicit_policy", leafFile);
  check(!leaf.ca && openssl("x509", "-in", leafFile, "-noout", "-ext", "keyUsage").includes("Digital Signature"), "not for signing");
  for (const [cert, file, above] of [[issuer, issuerFile, root], [leaf, leafFile, issuerFile]]) {
    const url = /OCSP - URI:(\S+)/.exec(cert.infoAccess)[1];
    check(openssl("ocsp", "-CAfile", root, "-issuer", above, "-cert", file, "-url", url).startsWith(`${file}: good`), "revoked");
  }
  const mbun = leaf.subject.slice(-32);
  check(issuer.subject.replace(/\nCN=.*$/, "") === baseName, "not the appliance's own CA");
  check(/^[0-9a-f]{32}$/.test(mbun) && leaf.subject === `${baseName}\nOU=epass\nCN=${mbun}`, "not an epass");
  return mbun;
}

async function receive(result, browser) {
  const { plaintext } = await compactDecrypt(result, encryptionKey, { keyManagementAlgorithms: ["ECDH-ES"], contentEncryptionAlgorithms: ["A256GCM"] });
  const approval = new TextDecoder().decode(plaintext);
  const chain = decodeProtectedHeader(approval).x5c.map((der) => new X509Certificate(Buffer.from(der, "base64")));
  const { payload } = await jwtVerify(approval, chain[0].publicKey, { algorithms: ["ES256"], typ: "epass-approval+jwt" });
  const asked = pending.get(payload.nonce);
  check(asked && asked.browser === browser && now() < asked.exp, "stale");
  check(isDeepStrictEqual(payload, { ...asked.statement, aud: name, origin, iat: payload.iat }), "not what was asked");
  const mbun = mbunOf(chain);
  pending.delete(payload.nonce);
  if (payload.purpose === "enrol") enrolled.set(mbun, `pid-${enrolled.size + 1}`);
  check(enrolled.has(mbun), "not enrolled");
  return `${payload.purpose} ${enrolled.get(mbun)} ${mbun}`;
}

const relay = `<!doctype html><form method="post"><input type="hidden" name="result"></form><script>
document.forms[0].result.value = location.hash.replace("#result=", "");
history.replaceState(null, "", location.pathname);
document.forms[0].submit();
</script>`;

createServer(async (req, res) => {
  const browser = /\bbrowser=([\w-]+)/.exec(req.headers.cookie ?? "")?.[1] ?? random();
  res.setHeader("Set-Cookie", `browser=${browser}; HttpOnly; SameSite=Lax`).setHeader("Content-Type", "text/plain");
  try {
    if (req.method === "POST") res.end(await receive(new URLSearchParams(await text(req)).get("result"), browser));
    else if (req.url === "/return") res.setHeader("Content-Type", "text/html").end(relay);
    else res.writeHead(303, { Location: await request(req.url.slice(1), browser), "Referrer-Policy": "no-referrer" }).end();
  } catch (error) {
    res.writeHead(403).end(error.message);
  }
}).listen(Number(new URL(origin).port), "127.0.0.1", () => console.log("listening"));
