// Refusals in plain words, by their code.

import { fill, inBoth, phrase as both } from "./language.js";
import { visit } from "./visit.js";
import { words } from "./words.js";

/** @import {Phrase} from "./language.js" */
/** @import {Refusal} from "./refusal.js" */

const startAgain = both("Go back to the service that sent you here, and start again.", "Retournez au service d’où vous venez et recommencez.");
const busy = both("The service is busy. Try again in a moment.", "Le service est très sollicité. Réessayez dans un instant.");
const untrusted = both(
  "The service sent an answer that this page cannot trust. Try again later.",
  "Le service a envoyé une réponse à laquelle cette page ne peut pas se fier. Réessayez plus tard.",
);
const changed = both("This service’s recovery options have changed. Open this page again.", "Les moyens de récupération offerts ont changé. Ouvrez de nouveau cette page.");
const codeStillWorks = both("Your recovery code still works meanwhile.", "D’ici là, votre code de récupération fonctionne toujours.");
const unexpected = both("Something went wrong ({}). Try again.", "Une erreur s’est produite ({}). Réessayez.");

/** @param {Phrase} first @param {Phrase} second */
const then = (first, second) => inBoth((l) => `${first[l]} ${second[l]}`);

/** @type {Record<string, Phrase>} */
const problems = {
  "text-required": both("Fill in this field.", "Remplissez ce champ."),
  "choice-required": both("Choose an answer.", "Choisissez une réponse."),
  "tick-required": both("Tick this box to continue.", "Cochez cette case pour continuer."),
  "bad-username": both("A username has 1 to 128 characters, and no control character.", "Un nom d’utilisateur compte de 1 à 128 caractères, sans caractère de contrôle."),
  "bad-password": both("A password has at most 256 characters, and no control character.", "Un mot de passe compte au plus 256 caractères, sans caractère de contrôle."),
  "password-too-short": both("This password is too short. Use at least 15 characters.", "Ce mot de passe est trop court. Utilisez au moins 15 caractères."),
  "password-too-obvious": both(
    "This password is too easy to guess: it is mostly common words, runs of keys, repetition or your username.",
    "Ce mot de passe est trop facile à deviner : il se compose surtout de mots courants, de suites de touches, de répétitions ou de votre nom d’utilisateur.",
  ),
  "username-taken": both("That username is taken. Choose another.", "Ce nom d’utilisateur est déjà pris. Choisissez-en un autre."),
  "bad-recovery-code": both(
    "That is not a recovery code, which has 26 letters and digits. Check it for a slip.",
    "Ce n’est pas un code de récupération : il doit compter 26 lettres et chiffres. Vérifiez votre saisie.",
  ),
  "bad-answers": both("Answer exactly five questions.", "Répondez à cinq questions, ni plus ni moins."),
  "wrong-password": both("The username or the password is wrong.", "Le nom d’utilisateur ou le mot de passe est incorrect."),
  "wrong-recovery-code": both(
    "The username or the code is wrong. A code works only once, so use the newest. If someone replaced your code in the last 30 days, you can still revoke your epass with it.",
    "Le nom d’utilisateur ou le code est incorrect. Un code ne sert qu’une fois : utilisez le plus récent. Si quelqu’un a remplacé votre code depuis moins de 30 jours, vous pouvez encore vous en servir pour révoquer votre epass.",
  ),
  "wrong-answers": both("The username or at least one answer is wrong.", "Il y a une erreur dans le nom d’utilisateur ou dans au moins une réponse."),
  "locked-out": both("There were too many wrong tries. You can try again {}.", "Il y a eu trop d’essais infructueux. Vous pourrez réessayer {}."),
  "daily-limit": both(
    "This epass was renewed or recovered too many times in one day. You can try again {}. If that was not you, revoke it.",
    "Cet epass a été renouvelé ou récupéré trop de fois en un jour. Vous pourrez réessayer {}. Si ce n’était pas vous, révoquez-le.",
  ),
  "code-replaced-too-often": both(
    "The recovery code was replaced too many times in 30 days. You can try again {}. If that was not you, revoke your epass with the last code that you saved.",
    "Le code de récupération a été remplacé trop de fois en 30 jours. Vous pourrez réessayer {}. Si ce n’était pas vous, révoquez votre epass avec le dernier code que vous avez conservé.",
  ),
  "client-too-old": both("Nothing was changed. Open this page again, and try once more.", "Rien n’a été modifié. Ouvrez de nouveau cette page et réessayez."),
  "questions-closed": both(
    "These questions are closed after too many wrong answers. Use your recovery code if you have one, or sign in and choose new questions.",
    "Ces questions sont bloquées après trop de mauvaises réponses. Utilisez votre code de récupération si vous en avez un, ou connectez-vous et choisissez de nouvelles questions.",
  ),
  "epass-revoked": then(both("This epass was revoked and can no longer be used.", "Cet epass a été révoqué et ne peut plus servir."), words.registerAnew),
  "epass-expired": then(both("This epass has expired and can no longer be used.", "Cet epass a expiré et ne peut plus servir."), words.registerAnew),
  "epass-suspended": both(
    "This epass is suspended for now. Contact the people who run this site, and give them its number: {}",
    "Cet epass est suspendu pour le moment. Communiquez avec les responsables de ce site et donnez-leur son numéro : {}",
  ),
  "ticket-expired": then(both("The time allowed for this step has run out.", "Le délai prévu pour cette étape est écoulé."), startAgain),
  "ticket-spent": both(
    "This link has already been used. If that was you, sign in. Otherwise go back to the service that sent you here.",
    "Ce lien a déjà servi. Si c’était vous, connectez-vous. Sinon, retournez au service d’où vous venez.",
  ),
  "bad-ticket": both("The link that brought you here is damaged, or is not accepted.", "Le lien que vous avez suivi est endommagé ou n’est pas accepté."),
  "bad-request": both("The request is damaged, or does not come from the service that it names.", "La demande est endommagée ou ne provient pas du service qu’elle désigne."),
  "unknown-program": both("The link does not come from a service that we know.", "Le lien ne provient pas d’un service que nous connaissons."),
  "program-quota": both(
    "The service that sent you here cannot create more epasses today. Try again tomorrow.",
    "Le service d’où vous venez ne peut plus créer d’epass aujourd’hui. Réessayez demain.",
  ),
  "program-disabled": both("The service that sent you here cannot use epasses at the moment.", "Le service d’où vous venez ne peut pas utiliser les epass pour le moment."),
  "recovery-method-off": changed,
  "answers-required": changed,
  "rate-limited": busy,
  "changed-meanwhile": busy,
  "key-changed": busy,
  "bad-wallet": both(
    "Your epass could not be opened. Recover it as if you had forgotten your password.",
    "Votre epass n’a pas pu être ouvert. Récupérez-le comme si vous aviez oublié votre mot de passe.",
  ),
  "bad-kdf": untrusted,
  "bad-response": untrusted,
  network: both("We could not be reached. Check your connection and try again.", "Impossible de nous joindre. Vérifiez votre connexion et réessayez."),
  unavailable: both("The service is not available just now. Try again in a few minutes.", "Le service n’est pas disponible pour le moment. Réessayez dans quelques minutes."),
  "insecure-context": both("This page works only at an address that starts with https.", "Cette page ne fonctionne qu’à une adresse qui commence par https."),
};

/** @type {Record<string, string>} */
const fields = {
  "bad-username": "username",
  "username-taken": "username",
  "password-too-short": "new-password",
  "password-too-obvious": "new-password",
  "wrong-password": "current-password",
  "bad-recovery-code": "code",
  "wrong-recovery-code": "code",
};

/** The name of the control at fault, or "". @param {Refusal} refusal */
export const fieldOf = (refusal) => refusal.field ?? fields[refusal.code] ?? "";

/** @param {number} seconds */
function later(seconds) {
  if (seconds > 2 * 86_400) return inBoth((l) => new Intl.RelativeTimeFormat(l).format(Math.ceil(seconds / 86_400), "day"));
  const minutes = Math.max(1, Math.ceil(seconds / 60));
  return inBoth((l) => new Intl.RelativeTimeFormat(l).format(minutes > 90 ? Math.ceil(minutes / 60) : minutes, minutes > 90 ? "hour" : "minute"));
}

/** @param {Refusal} refusal @returns {Phrase} */
export function explain({ code, retryAfter, hint }) {
  if (!Object.hasOwn(problems, code)) return fill(unexpected, code);
  if (code === "locked-out") {
    const wait = fill(problems[code], later(retryAfter));
    return visit.byCode ? then(wait, codeStillWorks) : wait;
  }
  if (code === "epass-suspended") return fill(problems[code], hint.match(/[0-9a-f]{32}/)?.[0] ?? "");
  return retryAfter ? fill(problems[code], later(retryAfter)) : problems[code];
}
