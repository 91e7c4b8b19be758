package service

import "github.com/epassca/epassca/program"

var phrases = map[string]program.Text{
	"title":          {English: "Address Change Online", French: "Changement d’adresse en ligne"},
	"other-language": {English: "Français", French: "English"},
	"sign-out":       {English: "Sign out", French: "Se déconnecter"},
	"footer": {
		English: "A demonstration. Every person and address in it is fictitious.",
		French:  "Démonstration. Toutes les personnes et adresses sont fictives.",
	},
	"not-found": {English: "There is no such page", French: "Cette page n’existe pas"},
	"failed":    {English: "Something went wrong on our side", French: "Une erreur s’est produite de notre côté"},
	"home":      {English: "Go to the first page", French: "Aller à l’accueil"},

	"welcome": {English: "Moving? Tell us your new address", French: "Vous déménagez? Dites-le-nous"},
	"welcome.text": {
		English: "See the address that we have for you, change it, and get a receipt. The first time, you answer four questions and get an epass.",
		French:  "Consultez votre adresse, modifiez-la et obtenez un reçu. La première fois, vous répondez à quatre questions et obtenez un epass.",
	},
	"start":       {English: "Start", French: "Commencer"},
	"sample":      {English: "Try it with a fictitious record", French: "Essayez avec un dossier fictif"},
	"sample.text": {English: "Enrol with these answers. Do not enter your own.", French: "Inscrivez-vous avec ces réponses. N’entrez pas les vôtres."},
	"sin":         {English: "Social insurance number", French: "Numéro d’assurance sociale"},
	"sin.hint":    {English: "Nine digits, like 000 000 018.", French: "Neuf chiffres, par exemple 000 000 018."},
	"born":        {English: "Date of birth", French: "Date de naissance"},
	"born.hint":   {English: "Like 1980-03-25, or 25 March 1980.", French: "Par exemple 1980-03-25 ou 25 mars 1980."},
	"income":      {English: "Line 150 of your tax return", French: "Ligne 150 de votre déclaration"},
	"income.hint": {
		English: "Your total income, like $41,250. Cents do not matter.",
		French:  "Votre revenu total, par exemple 41\u00a0250\u00a0$. Les cents sont sans importance.",
	},
	"assessment": {English: "Assessment code", French: "Code de cotisation"},
	"assessment.hint": {
		English: "Eight digits on your notice of assessment, like 1234-5678.",
		French:  "Huit chiffres sur votre avis de cotisation, par exemple 1234-5678.",
	},

	"address":      {English: "Your address", French: "Votre adresse"},
	"last-receipt": {English: "Receipt for the last change", French: "Reçu du dernier changement"},
	"notice.new-key": {
		English: "Your epass was renewed or recovered. If you did not expect that, contact us.",
		French:  "Votre epass a été renouvelé ou récupéré. Si cela vous surprend, communiquez avec nous.",
	},
	"notice.re-enrolled": {
		English: "An epass was enrolled for your account again. If that was not you, contact us.",
		French:  "Un epass a de nouveau été inscrit à votre compte. Si ce n’était pas vous, communiquez avec nous.",
	},
	"change": {English: "Change my address", French: "Changer mon adresse"},
	"change.text": {
		English: "Next, you check the new address and sign it with your epass.",
		French:  "Vous vérifierez ensuite la nouvelle adresse et la signerez avec votre epass.",
	},
	"check":  {English: "Check the fields that are marked below.", French: "Vérifiez les champs signalés ci-dessous."},
	"street": {English: "Street address", French: "Numéro et rue"},
	"street.wrong": {
		English: "Enter the number and street, in at most 100 characters.",
		French:  "Indiquez le numéro et la rue, en 100 caractères au plus.",
	},
	"city":              {English: "City or town", French: "Ville"},
	"city.wrong":        {English: "Enter the city or town, in at most 100 characters.", French: "Indiquez la ville, en 100 caractères au plus."},
	"province":          {English: "Province or territory", French: "Province ou territoire"},
	"province.wrong":    {English: "Choose one from the list.", French: "Faites un choix dans la liste."},
	"postal-code":       {English: "Postal code", French: "Code postal"},
	"postal-code.wrong": {English: "Enter a postal code like K0K 0X0.", French: "Indiquez un code postal comme K0K 0X0."},
	"choose":            {English: "Choose…", French: "Choisir…"},
	"review":            {English: "Review and sign", French: "Vérifier et signer"},
	"cancel":            {English: "Cancel", French: "Annuler"},
	"statement":         {English: "Change my address to this one", French: "Remplacer mon adresse par celle-ci"},

	"receipt": {English: "Your receipt", French: "Votre reçu"},
	"receipt.text": {
		English: "We received your signed form and changed your address.",
		French:  "Nous avons reçu votre formulaire signé et changé votre adresse.",
	},
	"received": {English: "Received", French: "Reçu le"},
	"number":   {English: "Receipt number", French: "Numéro du reçu"},
	"done":     {English: "Done", French: "Terminer"},
	"download": {English: "Download the signed receipt", French: "Télécharger le reçu signé"},

	"AB": {English: "Alberta", French: "Alberta"},
	"BC": {English: "British Columbia", French: "Colombie-Britannique"},
	"MB": {English: "Manitoba", French: "Manitoba"},
	"NB": {English: "New Brunswick", French: "Nouveau-Brunswick"},
	"NL": {English: "Newfoundland and Labrador", French: "Terre-Neuve-et-Labrador"},
	"NS": {English: "Nova Scotia", French: "Nouvelle-Écosse"},
	"NT": {English: "Northwest Territories", French: "Territoires du Nord-Ouest"}, //nolint:misspell // French
	"NU": {English: "Nunavut", French: "Nunavut"},
	"ON": {English: "Ontario", French: "Ontario"},
	"PE": {English: "Prince Edward Island", French: "Île-du-Prince-Édouard"},
	"QC": {English: "Quebec", French: "Québec"},
	"SK": {English: "Saskatchewan", French: "Saskatchewan"},
	"YT": {English: "Yukon", French: "Yukon"},
}
