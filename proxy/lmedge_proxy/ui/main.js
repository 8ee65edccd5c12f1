// Polls the server while the tab is in view, and hands each panel its data.

import { ask, forgetKey, hasKey, inWords, keepKey } from "./api.js";
import { byId, html, show } from "./dom.js";
import { clock } from "./format.js";
import { showHeatmap } from "./heatmap.js";
import { showNodes } from "./nodes.js";
import { showQueue } from "./queue.js";
import { showRecent } from "./recent.js";
import { showScatter } from "./scatter.js";
import { showSummary } from "./summary.js";
import { offerModels } from "./try.js";

const POLL_MS = 1000;
const main = document.querySelector("main");
let timer;
let polling = false;
let heard_s = null;

async function poll() {
  clearTimeout(timer);
  if (polling || document.hidden || !byId("login").hidden) return;
  polling = true;
  try {
    // The status goes first and alone, so that a missing key costs one refusal.
    const status = await ask("status").catch(showFailure);
    if (status) showAll(status, ...(await Promise.allSettled([ask("queue"), ask("recent")])));
  } finally {
    polling = false;
    timer = setTimeout(poll, POLL_MS);
  }
}

function showAll(status, queue, recent) {
  heard_s = Date.now() / 1000;
  main.hidden = false;
  const failed = [queue, recent].filter(({ reason }) => reason).map(({ reason }) => inWords(reason));
  showLink("Live", "ok", [...new Set([...status.faults, ...failed])]);
  showSummary(status, recent.value?.data ?? []);
  showNodes(status.nodes);
  offerModels(status);
  if (queue.value) showQueue(queue.value);
  if (recent.value) for (const panel of [showRecent, showHeatmap, showScatter]) panel(recent.value.data);
}

function showFailure(error) {
  if (["invalid_api_key", "admin_required"].includes(error.code)) return askForKey(error);
  const age = heard_s ? ` What you see is from ${clock(heard_s)}.` : "";
  showLink("Server lost", "bad", [`${inWords(error)}${age} Trying again. Is lmedge serve running?`]);
}

function showLink(text, tone, alerts) {
  show(byId("link"), text);
  byId("link").className = `state ${tone}`;
  main.classList.toggle("stale", tone === "bad");
  show(byId("alerts"), alerts.map((alert) => html("p.notice.bad", alert)));
}

function askForKey(error) {
  const problem = error.status === 403 ? "That key is valid, but it is not an admin key." : "That key is not valid.";
  show(byId("login-problem"), hasKey() && problem);
  forgetKey();
  showLink("Locked", "warn", []);
  main.hidden = true;
  byId("login").hidden = false;
  byId("key").focus();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  keepKey(byId("key").value.trim());
  byId("login").reset();
  byId("login").hidden = true;
  poll();
});
document.addEventListener("visibilitychange", poll);
poll();
