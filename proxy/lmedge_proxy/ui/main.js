// Polls the server while the tab is in view, and hands each panel its data.

import { ask, inWords } from "./api.js";
import { byId, html, show } from "./dom.js";
import { offerModels } from "./draft.js";
import { onDrainChanged } from "./drain.js";
import { clock } from "./format.js";
import { showHeatmap } from "./heatmap.js";
import { refreshKeys } from "./keys.js";
import { askForKey, isAskingForKey, needsKey, onKeyGiven } from "./login.js";
import { showNodes } from "./nodes.js";
import { refreshPreview } from "./preview.js";
import { offerNodes } from "./pull.js";
import { showQueue } from "./queue.js";
import { showRecent } from "./recent.js";
import "./report.js";
import { showScatter } from "./scatter.js";
import "./send.js";
import { showSummary } from "./summary.js";
import { refreshUsage } from "./usage.js";

const POLL_MS = 1000;
// Usage and keys change slowly, and a sum takes the registry a moment.
const SLOW_POLL_MS = 15_000;
const main = document.querySelector("main");
let timer;
let polling = false;
let heard_s = null;
let slowPollAt_ms = 0;

async function poll() {
  clearTimeout(timer);
  if (polling || document.hidden || isAskingForKey()) return;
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
  showSummary(status, queue.value, recent.value?.data ?? []);
  showNodes(status.nodes, queue.value);
  offerModels(status);
  offerNodes(status.nodes);
  refreshPreview(status);
  if (queue.value) showQueue(queue.value);
  if (recent.value) for (const panel of [showRecent, showHeatmap, showScatter]) panel(recent.value.data);
  if (performance.now() >= slowPollAt_ms) {
    slowPollAt_ms = performance.now() + SLOW_POLL_MS;
    refreshUsage();
    refreshKeys();
  }
}

function showFailure(error) {
  if (needsKey(error)) return lock(error);
  const age = heard_s ? ` What you see is from ${clock(heard_s)}.` : "";
  showLink("Server lost", "bad", [`${inWords(error)}${age} Trying again. Is lmedge serve running?`]);
}

function showLink(text, tone, alerts) {
  show(byId("link"), text);
  byId("link").className = `state ${tone}`;
  main.classList.toggle("stale", tone === "bad");
  show(byId("alerts"), alerts.map((alert) => html("p.notice.bad", alert)));
}

function lock(error) {
  showLink("Locked", "warn", []);
  main.hidden = true;
  slowPollAt_ms = 0;
  askForKey(error);
}

onKeyGiven(poll);
onDrainChanged(poll);
document.addEventListener("visibilitychange", poll);
poll();
