package program

func say(language, key string) string {
	phrase, ok := phrases[key]
	if !ok {
		panic("program: no phrase " + key)
	}
	return phrase.In(language)
}

// phrases are all the words of the kit's pages and statements.
var phrases = map[string]Text{
	"other-language": {"Français", "English"},
	"continue":       {"Continue", "Continuer"},
	"back":           {"Back", "Retour"},
	"retry":          {"Try again", "Réessayer"},
	"footer":         {"Your epass password is typed only on the epass site, never here.", "Votre mot de passe epass se saisit uniquement sur le site epass, jamais ici."},

	"start":           {"Sign in", "Connexion"},
	"start.text":      {"This service uses epass. The epass site is not told who you are.", "Ce service utilise epass. Le site epass ne sait pas qui vous êtes."},
	"start.sign-in":   {"Sign in with my epass", "Me connecter avec mon epass"},
	"start.other":     {"First time here, or need help?", "Première visite ou besoin d’aide?"},
	"start.enrol":     {"Enrol, with a new epass or one that I have", "M’inscrire, avec un nouvel epass ou le mien"},
	"start.code":      {"Enrol with a code that I was given", "M’inscrire avec un code qu’on m’a remis"},
	"start.ask":       {"Enrol through my account with", "M’inscrire grâce à mon compte auprès de"},
	"start.forgot":    {"I have forgotten my username", "J’ai oublié mon nom d’utilisateur"},
	"signed-out.done": {"You have signed out.", "Votre session est fermée."},

	"enrol":      {"Show us who you are", "Confirmez votre identité"},
	"enrol.text": {"We check your answers against our records. They are not sent to the epass site.", "Nous comparons vos réponses à nos dossiers. Elles ne sont pas transmises au site epass."},
	"forgot":     {"Find your epass", "Retrouvez votre epass"},
	"forgot.text": {
		"Show us who you are, and we can point the epass site to your epass. There you will need your recovery code or answers.",
		"Confirmez votre identité, et nous indiquerons votre epass au site epass. Vous y aurez besoin de votre code ou de vos réponses de récupération.",
	},
	"consent": {
		"I agree that this service tells the epass site which epass is mine. The site will see that this epass is used here, but not who I am.",
		"J’accepte que ce service indique au site epass quel epass est le mien. Le site verra que cet epass sert ici, mais pas qui je suis.",
	},
	"consent-needed": {"We can help only if you agree. Tick the box to go on.", "Nous avons besoin de votre accord. Cochez la case pour continuer."},
	"check-answers":  {"Check the answers that are marked below.", "Vérifiez les réponses signalées ci-dessous."},
	"check-answer":   {"This is missing, or is not in a form that we can read.", "Cette réponse manque ou n’est pas dans un format reconnu."},
	"code":           {"Enter your code", "Saisissez votre code"},
	"code.text":      {"A clerk, a guarantor or your business gave you a code. It works once.", "Un agent, un répondant ou votre entreprise vous a remis un code. Il ne sert qu’une fois."},
	"code.label":     {"Code", "Code"},
	"code.hint":      {"26 letters and digits. Dashes and capitals do not matter.", "26 lettres et chiffres. Les tirets et les majuscules sont sans importance."},

	"relay":          {"One moment", "Un instant"},
	"relay.text":     {"We are checking what your browser brought back.", "Nous vérifions la réponse transmise par votre navigateur."},
	"relay.noscript": {"This step needs JavaScript.", "Cette étape nécessite JavaScript."},
	"cancelled":      {"Cancelled", "Opération annulée"},
	"cancelled.text": {"The request was not approved, and nothing has changed.", "La demande n’a pas été approuvée et rien n’a changé."},
	"hand-over":      {"Give this code to the person", "Remettez ce code à la personne"},
	"hand-over.text": {"It is shown only now, works once and lasts 14 days. They enter it at", "Il n’est affiché qu’une fois, ne sert qu’une fois et vaut 14 jours. Il se saisit à l’adresse"},

	"problem": {"We could not go on", "Impossible de continuer"},
	"not-carried-out": {
		"We have your signed form, but could not carry it out. Contact the service and give this number.",
		"Nous avons votre formulaire signé, mais n’avons pas pu le traiter. Communiquez avec le service en donnant ce numéro.",
	},
	"error.failed":       {"Something went wrong on our side. Try again in a few minutes.", "Une erreur s’est produite de notre côté. Réessayez dans quelques minutes."},
	"error.unavailable":  {"We cannot check with the epass service just now. Try again in a few minutes.", "Le service epass est injoignable pour le moment. Réessayez dans quelques minutes."},
	"error.not-found":    {"There is no such page or record.", "Cette page ou ce dossier n’existe pas."},
	"error.not-allowed":  {"That is not permitted here.", "Cette opération n’est pas autorisée ici."},
	"error.cross-origin": {"The request came from another site, so we ignored it.", "La demande venait d’un autre site\u00a0; nous l’avons ignorée."},
	"error.bad-message":  {"What your browser brought back cannot be used here. Start again.", "La réponse transmise par votre navigateur est inutilisable ici. Recommencez."},
	"error.stale": {
		"This step has expired, was already done, or was started in another browser. Start again, with cookies allowed.",
		"Cette étape a expiré, est déjà terminée ou a commencé dans un autre navigateur. Recommencez en autorisant les témoins.",
	},
	"error.signed-out":   {"Your session has ended. Sign in again.", "Votre session a pris fin. Reconnectez-vous."},
	"error.not-enrolled": {"That epass is not enrolled in this service. Enrol it, or use another.", "Cet epass n’est pas inscrit à ce service. Inscrivez-le ou utilisez-en un autre."},
	"error.other-signer": {"That is not the epass by which this service knows you.", "Ce n’est pas l’epass sous lequel ce service vous connaît."},
	"error.epass-in-use": {"That epass is already in use in this service. Start again with another.", "Cet epass sert déjà dans ce service. Recommencez avec un autre."},
	"error.untrusted":    {"That certificate has expired, or is not accepted here.", "Ce certificat a expiré ou n’est pas accepté ici."},
	"error.revoked": {
		"That epass has been revoked, suspended or replaced. Sign in again, or enrol with a new one.",
		"Cet epass a été révoqué, suspendu ou remplacé. Reconnectez-vous ou inscrivez-en un nouveau.",
	},
	"error.throttled": {"There have been too many tries. Try again in", "Il y a eu trop de tentatives. Réessayez dans"},
	"error.no-match":  {"That does not match our records.", "Ces renseignements ne correspondent pas à nos dossiers."},
	"error.bad-code":  {"That code is wrong, has been used or has expired.", "Ce code est erroné, a déjà servi ou a expiré."},
	"error.no-epass":  {"No epass of yours is enrolled in this service. You can enrol a new one.", "Aucun de vos epass n’est inscrit à ce service. Vous pouvez en inscrire un nouveau."},

	"statement.sign-in":   {"Sign in to this service", "Me connecter à ce service"},
	"statement.enrol":     {"Use this epass for my account with this service", "Utiliser cet epass pour mon compte dans ce service"},
	"statement.method":    {"How I was identified", "Vérification de mon identité"},
	"statement.reference": {"Reference", "Référence"},
	"statement.admit":     {"Let this person act for the business", "Autoriser cette personne à agir pour l’entreprise"},
	"statement.remove":    {"Stop this person from acting for the business", "Retirer à cette personne le droit d’agir pour l’entreprise"},
	"statement.business":  {"Business", "Entreprise"},
	"statement.name":      {"Person", "Personne"},
	"statement.consent":   {"Share this information about me", "Communiquer ces renseignements à mon sujet"},
	"statement.recipient": {"Share with", "Destinataire"},
	"statement.refer":     {"Identification for an enrolment", "Identification en vue d’une inscription"},
	"method.answers":      {"By my answers to the service’s questions", "Par mes réponses aux questions du service"},
	"method.clerk":        {"In person, by a clerk", "En personne, par un agent"},
	"method.guarantor":    {"By a guarantor", "Par un répondant"},
	"method.business":     {"By a business’s designated representative", "Par le représentant désigné d’une entreprise"},
	"method.referral":     {"By another service, with my consent", "Par un autre service, avec mon consentement"},
}
