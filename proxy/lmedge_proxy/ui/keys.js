// Lists the keys, and adds and revokes them.

import { onPress, onSubmit, perform } from "./actions.js";
import { ask, inWords, issueKey } from "./api.js";
import { byId, html, show, table } from "./dom.js";
import { signInWith } from "./login.js";

const [form, list, notice, admin] = ["keys", "key-list", "key-notice", "key-admin"].map(byId);
let isFirst = false;
let refreshed = Promise.resolve();

/** One request is under way at a time, so that an old list never replaces a newer one. */
export const refreshKeys = () => (refreshed = refreshed.then(fetchKeys));

async function fetchKeys() {
  try {
    showKeys((await ask("keys")).data);
  } catch (error) {
    show(list, html("p.bad", inWords(error)));
  }
}

function showKeys(keys) {
  if (isFirst !== !keys.length) admin.checked = admin.disabled = isFirst = !keys.length;
  show(list, isFirst
    ? html("p.soft", "There is no key, so every caller is an admin. From the first key on, every client needs one.")
    : table(["Name", "Rights", ""], keys.map(row)));
}

function row({ name, admin: isAdmin, source, requests_per_minute, concurrency, models, priority }) {
  const rights = [
    isAdmin ? "admin" : "user",
    requests_per_minute && `${requests_per_minute} a minute`,
    concurrency && `${concurrency} at once`,
    !models.includes("*") && `only ${models.join(", ")}`,
    priority === "background" && priority,
  ];
  const button = html("button.link", { type: "button", "data-name": name, "aria-label": `Revoke ${name}` }, "Revoke");
  return html("tr", { "data-key": name }, html("td.name", name), html("td", rights.filter(Boolean).join(", ")),
    html("td", source === "issued" ? button : html("span.soft", "in the settings")));
}

onSubmit(form, notice, async () => {
  const closesTheServer = isFirst;
  const wanted = { name: byId("key-name").value.trim(), admin: admin.checked };
  const { name, key } = await issueKey(wanted, closesTheServer && signInWith);
  form.reset();
  show(notice, `The key of ${name}. Copy it now, since it cannot be shown again.`, html("code.secret", key),
    closesTheServer && ["This page now uses it. Give it to the commands as ", html("code", "LMEDGE_KEY"), "."]);
  await refreshKeys();
});

onPress(list, "button", (button) => {
  const { name } = button.dataset;
  if (!confirm(`Revoke the key of ${name}? Whoever uses it is refused from now on.`)) return;
  perform(button, notice, async () => {
    await ask(`keys/${encodeURIComponent(name)}`, undefined, "DELETE");
    await refreshKeys();
  });
});
