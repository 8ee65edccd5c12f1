// Asks for an admin key, and forgets it on request.

import { forgetKey, hasKey, keepKey } from "./api.js";
import { byId, show } from "./dom.js";

const [form, field, signOut] = ["login", "key", "sign-out"].map(byId);

export const needsKey = (error) => ["invalid_api_key", "admin_required"].includes(error.code);
export const isAskingForKey = () => !form.hidden;

export function askForKey(error) {
  const problem = error.status === 403 ? "That key is valid, but it is not an admin key." : "That key is not valid.";
  show(byId("login-problem"), hasKey() && problem);
  forgetKey();
  showForm(true);
  field.focus();
}

export function signInWith(key) {
  keepKey(key);
  showForm(false);
}

export function onKeyGiven(proceed) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    signInWith(field.value.trim());
    form.reset();
    proceed();
  });
}

function showForm(isShown) {
  form.hidden = !isShown;
  signOut.hidden = !hasKey();
}

signOut.addEventListener("click", () => {
  forgetKey();
  // Reloading ends a running answer, and leaves nothing that the key has read in any panel.
  location.reload();
});
showForm(false);
