// A message arrives in the URL's fragment, which the browser does not send. This posts it to the page's own address.
const form = /** @type {HTMLFormElement} */ (document.getElementById("relay"));
const [, name, value] = /^#(result|cancel|request)=([\w.-]+)$/.exec(location.hash) ?? [];
history.replaceState(null, "", location.pathname);
if (name && value) {
  form.append(Object.assign(document.createElement("input"), { type: "hidden", name, value }));
  form.submit();
} else {
  location.replace("/");
}
