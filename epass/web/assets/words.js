// What the pages say, apart from refusals, which are in problems.js.

import { phrase as both } from "./language.js";

export const words = {
  // Everywhere.
  back: both("Back", "Retour"),
  cancel: both("Cancel", "Annuler"),
  continue: both("Continue", "Continuer"),
  done: both("Done", "Terminer"),
  save: both("Save", "Enregistrer"),
  show: both("Show", "Afficher"),
  hide: both("Hide", "Masquer"),
  tryAgain: both("Try again", "Réessayer"),
  oneMoment: both("One moment", "Un instant"),
  working: both("Working…", "Traitement en cours…"),
  username: both("Username", "Nom d’utilisateur"),
  password: both("Password", "Mot de passe"),
  currentPassword: both("Current password", "Mot de passe actuel"),
  newPassword: both("New password", "Nouveau mot de passe"),
  passwordHint: both(
    "At least 15 characters. Four or five unrelated words work well, and so does a password manager.",
    "Au moins 15 caractères. Quatre ou cinq mots sans lien entre eux font l’affaire, tout comme un gestionnaire de mots de passe.",
  ),
  cannotStart: both("This page could not start", "Cette page n’a pas pu s’ouvrir"),
  badLink: both("This link cannot be used", "Ce lien est inutilisable"),
  nothingSigned: both(
    "Nothing was signed or sent. Go back to the service that you were using, and start again.",
    "Rien n’a été signé ni envoyé. Retournez au service que vous utilisiez et recommencez.",
  ),
  stillThere: both(
    "Are you still there? Press a key or tap the page, or it will be cleared in a minute.",
    "Êtes-vous toujours là? Appuyez sur une touche ou touchez la page, sinon elle sera effacée dans une minute.",
  ),
  clearedWhenIdle: both(
    "To protect you, the page was cleared after ten minutes without activity.",
    "Pour vous protéger, la page a été effacée après dix minutes d’inactivité.",
  ),
  codeClearedWhenIdle: both(
    "To protect you, your recovery code was cleared from the page after ten minutes. It still works. If you had not saved it, sign in on this site’s front page and get a new one.",
    "Pour vous protéger, votre code de récupération a été effacé de la page après dix minutes. Il reste valide. Si vous ne l’aviez pas conservé, connectez-vous à l’accueil de ce site pour en obtenir un nouveau.",
  ),

  // Signing in.
  signInTitle: both("Sign in with your epass", "Connectez-vous avec votre epass"),
  signIn: both("Sign in", "Se connecter"),
  signInAndApprove: both("Sign in and approve", "Se connecter et approuver"),
  opening: both("Opening your epass on this device…", "Ouverture de votre epass sur cet appareil…"),
  forgotPassword: both("I forgot my password", "J’ai oublié mon mot de passe"),
  forgotUsername: both("I forgot my username", "J’ai oublié mon nom d’utilisateur"),
  revokeLink: both("I want to revoke my epass", "Je veux révoquer mon epass"),
  noEpass: both("No epass yet?", "Pas encore d’epass?"),
  howToRegister: both(
    "Start at the service that you want to use. Once it has confirmed who you are, it brings you here to create one.",
    "Commencez par le service que vous voulez utiliser. Une fois votre identité confirmée, il vous amènera ici pour en créer un.",
  ),
  whatItIs: both(
    "An epass lets you sign in to online services and sign their forms. We never learn your name, your password or what you sign.",
    "Un epass vous permet d’accéder à des services en ligne et de signer leurs formulaires. Nous ne connaissons ni votre nom, ni votre mot de passe, ni ce que vous signez.",
  ),
  signedOut: both("You are signed out.", "Votre session est fermée."),

  // Registering.
  registerTitle: both("Create an epass", "Créer un epass"),
  register: both("Create my epass", "Créer mon epass"),
  chooseUsername: both("Choose a username", "Choisissez un nom d’utilisateur"),
  usernameHint: both(
    "Something that you will remember, but not your real name. Capitals make no difference.",
    "Un nom facile à retenir, mais pas votre vrai nom. Les majuscules ne changent rien.",
  ),
  choosePassword: both("Choose a password", "Choisissez un mot de passe"),
  addQuestions: both("Also set up recovery questions", "Ajouter des questions de récupération"),
  addQuestionsHint: both(
    "Optional. You get a recovery code either way, and it is the safer of the two.",
    "Facultatif. Vous recevrez de toute façon un code de récupération, qui est plus sûr.",
  ),
  makingKey: both("Making your key on this device…", "Création de votre clé sur cet appareil…"),
  haveEpass: both("Already have an epass?", "Vous avez déjà un epass?"),
  signInInstead: both("Sign in instead", "Se connecter"),
  registered: both("Your epass is ready.", "Votre epass est prêt."),
  registrationUnknown: both(
    "Your epass may have been created all the same. Try again without changing anything. If you leave, sign in later with this username and password.",
    "Votre epass a peut-être été créé malgré tout. Réessayez sans rien modifier. Si vous quittez la page, connectez-vous plus tard avec ce nom d’utilisateur et ce mot de passe.",
  ),

  // The recovery code.
  recoveryCode: both("Recovery code", "Code de récupération"),
  saveCode: both("Save your recovery code", "Conservez votre code de récupération"),
  codeUse: both(
    "If you forget your password, this code and your username get you back in. Keep it where only you will find it.",
    "Si vous oubliez votre mot de passe, ce code et votre nom d’utilisateur vous redonnent l’accès. Gardez-le à l’abri des regards.",
  ),
  codeOnce: both("It is shown only this once.", "Il ne sera plus jamais affiché."),
  codeInCase: both(
    "If it did go through, this is your new recovery code. Save it, and keep any older one too:",
    "Si l’opération a abouti, voici votre nouveau code de récupération. Conservez-le, sans jeter l’ancien si vous en avez un :",
  ),
  codeHint: both("The 26 letters and digits that you saved.", "Les 26 lettres et chiffres que vous avez conservés."),
  codeFile: both("epass-recovery-code.txt", "code-de-recuperation-epass.txt"),
  copy: both("Copy", "Copier"),
  copied: both("The code is copied.", "Le code est copié."),
  notCopied: both("The browser would not copy it. Select the code and copy it yourself.", "Le navigateur a refusé de le copier. Sélectionnez le code et copiez-le vous-même."),
  download: both("Download", "Télécharger"),
  print: both("Print", "Imprimer"),
  codeSaved: both("I have saved my recovery code", "J’ai conservé mon code de récupération"),

  // The questions.
  questions: both("Recovery questions", "Questions de récupération"),
  chooseQuestions: both("Answer any five questions", "Répondez à cinq questions de votre choix"),
  questionsHint: both(
    "Choose answers that you will still give in a few years, and that people who know you would not guess.",
    "Choisissez des réponses que vous donnerez encore dans quelques années et que vos proches ne devineraient pas.",
  ),
  skipQuestion: both("Not this question", "Pas cette question"),
  chooseAnswer: both("Choose an answer", "Choisissez une réponse"),
  answered: both("Answered: {} of 5", "Réponses : {} sur 5"),
  yourAnswers: both("Your five answers", "Vos cinq réponses"),

  // Recovering.
  recoverTitle: both("Recover your epass", "Récupérer votre epass"),
  recoverIntro: both(
    "You will choose a new password. The services that you use will still recognise you.",
    "Vous choisirez un nouveau mot de passe. Les services que vous utilisez vous reconnaîtront toujours.",
  ),
  ticketIntro: both(
    "Your service has told us which epass is yours. Show that it is, and then choose a new username and password.",
    "Votre service nous a indiqué quel epass est le vôtre. Prouvez qu’il vous appartient, puis choisissez un nouveau nom d’utilisateur et un nouveau mot de passe.",
  ),
  whichProof: both("How will you show that it is yours?", "Comment prouverez-vous qu’il vous appartient?"),
  byCode: both("With my recovery code", "Avec mon code de récupération"),
  byAnswers: both("With my recovery questions", "Avec mes questions de récupération"),
  byAnswersHint: both("This works only if you set them up.", "Seulement si vous en avez choisi."),
  rememberAfterAll: both("Remember them after all?", "Vos identifiants vous sont revenus?"),
  forgotUsernameTitle: both("Forgot your username too?", "Nom d’utilisateur oublié?"),
  forgotUsernameHelp: both(
    "We do not know who you are, so we cannot look it up. Ask a service where you use your epass: it may be able to confirm who you are and bring you back here.",
    "Comme nous ne savons pas qui vous êtes, nous ne pouvons pas le retrouver. Adressez-vous à un service où vous utilisez votre epass : il pourra peut-être confirmer votre identité et vous ramener ici.",
  ),
  newPasswordTitle: both("Choose a new password", "Choisissez un nouveau mot de passe"),
  newUsername: both("New username", "Nouveau nom d’utilisateur"),
  compromised: both("Someone else may know my password", "Quelqu’un d’autre connaît peut-être mon mot de passe"),
  compromisedHint: both(
    "Services will see that your old key may have been misused. If you use your recovery code, your questions are erased too.",
    "Les services verront que votre ancienne clé a pu être utilisée à votre insu. Si vous utilisez votre code de récupération, vos questions seront aussi effacées.",
  ),
  recover: both("Recover my epass", "Récupérer mon epass"),
  recovered: both(
    "Your epass is recovered. Your old password and any old recovery code no longer get anyone in. A code that was replaced without being used can still revoke your epass for 30 days.",
    "Votre epass est récupéré. Votre ancien mot de passe et tout ancien code de récupération n’y donnent plus accès. Un code remplacé sans avoir servi permet encore de révoquer votre epass pendant 30 jours.",
  ),
  recoveryUnknown: both(
    "Your epass may have been recovered all the same. Try again without changing anything. If you leave, try the new password first.",
    "Votre epass a peut-être été récupéré malgré tout. Réessayez sans rien modifier. Si vous quittez la page, essayez d’abord le nouveau mot de passe.",
  ),

  // Revoking.
  revokeTitle: both("Revoke your epass", "Révoquer votre epass"),
  revokeIntro: both(
    "Revoking ends your epass for good, at every service. If you only want to shut someone else out, recover it instead. If someone has replaced your recovery code, yours still works here for 30 days, with the username that you had.",
    "La révocation met fin à votre epass pour de bon, dans tous les services. Pour simplement en retirer l’accès à quelqu’un, récupérez-le plutôt. Si quelqu’un a remplacé votre code de récupération, le vôtre fonctionne encore ici pendant 30 jours, avec le nom d’utilisateur que vous aviez.",
  ),
  confirmRevocation: both("Confirm the revocation", "Confirmez la révocation"),
  revokeUnderstood: both("I understand that this cannot be undone", "Je comprends que cette action est irréversible"),
  revoke: both("Revoke my epass", "Révoquer mon epass"),
  revokedTitle: both("Your epass is revoked", "Votre epass est révoqué"),
  revoked: both("It can no longer be used to sign in or to sign.", "Il ne permet plus de se connecter ni de signer."),
  registerAnew: both(
    "To get a new one, start at the service that you want to use, and choose another username.",
    "Pour en obtenir un nouveau, commencez par le service que vous voulez utiliser et choisissez un autre nom d’utilisateur.",
  ),
  revocationUnknown: both("Your epass may or may not be revoked. Try again to be sure.", "Votre epass n’est peut-être pas révoqué. Réessayez pour vous en assurer."),

  // The account.
  accountTitle: both("Your epass", "Votre epass"),
  lastSignIn: both("Previous sign-in", "Connexion précédente"),
  noEarlierSignIn: both("None to show", "Aucune à afficher"),
  number: both("Epass number", "Numéro d’epass"),
  signOut: both("Sign out", "Se déconnecter"),
  security: both("Security", "Sécurité"),
  passwordAbout: both("It opens your epass on any device.", "Il ouvre votre epass sur tout appareil."),
  changePassword: both("Change password", "Changer le mot de passe"),
  passwordIntro: both("Your recovery options stay as they are.", "Vos moyens de récupération restent les mêmes."),
  replaceKeyHint: both("Your key will be replaced too, in case they kept a copy.", "Votre clé sera aussi remplacée, au cas où elle aurait été copiée."),
  passwordChanged: both("Your password is changed.", "Votre mot de passe est changé."),
  keyReplaced: both(
    "Your password is changed and your key is replaced. Now replace your recovery code and your questions, in case someone has set their own.",
    "Votre mot de passe est modifié et votre clé est remplacée. Remplacez maintenant votre code de récupération et vos questions, au cas où quelqu’un aurait mis les siens.",
  ),
  keyKept: both(
    "Your password is changed, but your key may not have been replaced. Change the password once more, or recover your epass, to replace it.",
    "Votre mot de passe est changé, mais votre clé n’a peut-être pas été remplacée. Pour la remplacer, changez-le de nouveau ou récupérez votre epass.",
  ),
  passwordUnknown: both(
    "Your password may have been changed all the same. Try again without changing anything. If you leave, keep both passwords until you know which one works.",
    "Votre mot de passe a peut-être été changé malgré tout. Réessayez sans rien modifier. Si vous quittez la page, gardez les deux mots de passe jusqu’à ce que vous sachiez lequel fonctionne.",
  ),
  codeAbout: both("Replace it if it is lost or was seen.", "Remplacez-le s’il a été perdu ou vu."),
  replaceCode: both("Get a new code", "Obtenir un nouveau code"),
  newCodeIntro: both(
    "Your present recovery code will no longer get you back in. For 30 days, whoever has it can still revoke your epass. If someone else has seen it, recover your epass with it instead: that ends it at once.",
    "Votre code de récupération actuel ne vous redonnera plus l’accès. Pendant 30 jours, quiconque le détient pourra encore révoquer votre epass. Si quelqu’un d’autre l’a vu, servez-vous-en plutôt pour récupérer votre epass : il sera aussitôt annulé.",
  ),
  codeReplaced: both(
    "Your old recovery code no longer gets you back in. It can still revoke your epass for 30 days, so keep it safe or destroy it.",
    "Votre ancien code de récupération ne vous redonne plus l’accès. Il permet encore de révoquer votre epass pendant 30 jours : gardez-le en lieu sûr ou détruisez-le.",
  ),
  codeUnknown: both(
    "Your old code may have stopped working all the same. Try again to be sure.",
    "Votre ancien code ne fonctionne peut-être déjà plus. Réessayez pour vous en assurer.",
  ),
  questionsAbout: both("Five answers can stand in for a lost password.", "Cinq réponses peuvent remplacer un mot de passe perdu."),
  questionsAreSet: both("You have answered five.", "Vous avez répondu à cinq questions."),
  questionsAreClosed: both(
    "Your questions were closed after too many wrong answers. Choose new ones to use them again.",
    "Vos questions ont été bloquées après trop de mauvaises réponses. Choisissez-en de nouvelles pour les réactiver.",
  ),
  setQuestions: both("Choose questions", "Choisir des questions"),
  questionsIntro: both("New answers replace any that you gave before.", "Les nouvelles réponses remplacent celles que vous auriez déjà données."),
  removeQuestions: both("Remove my questions instead", "Supprimer plutôt mes questions"),
  removeQuestionsHint: both("Your recovery code will be the only way back in.", "Votre code sera alors votre seul moyen de récupération."),
  questionsSaved: both("Your answers are saved.", "Vos réponses sont enregistrées."),
  questionsRemoved: both("Your questions are removed.", "Vos questions sont supprimées."),
  changeUnknown: both("The change may have been made all the same. Try again to be sure.", "La modification a peut-être été faite malgré tout. Réessayez pour vous en assurer."),
  revocation: both("Revocation", "Révocation"),
  revocationAbout: both("End this epass for good.", "Mettez fin à cet epass pour de bon."),
  certificate: both("Certificate", "Certificat"),
  renewsItself: both(
    "It holds your epass number and nothing about you. It renews itself when you sign in, as it grows old.",
    "Il contient votre numéro d’epass, et rien qui vous identifie. Il se renouvelle de lui-même, en temps voulu, quand vous vous connectez.",
  ),
  validFrom: both("Valid from", "Valide depuis le"),
  validUntil: both("Valid until", "Valide jusqu’au"),
  issuer: both("Issued by", "Délivré par"),
  serial: both("Serial number", "Numéro de série"),
  downloadCertificate: both("Download the certificate", "Télécharger le certificat"),

  // A program's request.
  continueTo: both("To continue to", "Pour accéder à"),
  askedBy: both("Requested by", "Demande présentée par"),
  youSign: both("What you will sign", "Ce que vous allez signer"),
  empty: both("left empty", "laissé vide"),
  approveTitle: both("Review and approve", "Vérifiez et approuvez"),
  approve: both("Approve and sign", "Approuver et signer"),
  decline: both("Decline", "Refuser"),
  onlyToProgram: both(
    "Your signature is made on this device and goes only to this service, encrypted.",
    "Votre signature est créée sur cet appareil et transmise, chiffrée, à ce seul service.",
  ),
  requestLate: both(
    "By this device’s clock, the request has expired. The service may ask you to start again.",
    "D’après l’horloge de cet appareil, la demande a expiré. Le service pourrait vous demander de recommencer.",
  ),
  returningTo: both("Returning to {}", "Retour au service : {}"),
  otherEpassTitle: both("That is a different epass", "Ce n’est pas le bon epass"),
  otherEpass: both("{} knows you by another epass. Nothing was signed.", "Le service « {} » vous connaît sous un autre epass. Rien n’a été signé."),
  useOtherEpass: both("Use my other epass", "Utiliser mon autre epass"),
};
