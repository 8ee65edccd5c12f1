// Where the request in the try box would go now. It follows both the edits and the cluster.

import { ask, inWords, Refusal } from "./api.js";
import { candidates, reasoning } from "./candidates.js";
import { byId, empty, html, show } from "./dom.js";
import { draft, hasPrompt, isUnavailable } from "./draft.js";
import { needsKey } from "./login.js";

// An explanation takes the server's processor, so a dragged slider must not ask for every step.
const PAUSE_MS = 150;
// The server logs and counts each refusal, so a refused request is seldom repeated while the nodes stay as they are.
const PAUSE_AFTER_REFUSAL_MS = 30_000;
let explaining = false;
let outdated = false;
let refusedAt_ms = -Infinity;
let lastNodes = null;

export function refreshPreview({ nodes }) {
  const now = JSON.stringify(nodes.map(({ name, healthy, drained, tags }) =>
    [name, healthy, drained, tags.map((tag) => tag.name)]));
  if (now !== lastNodes || performance.now() - refusedAt_ms > PAUSE_AFTER_REFUSAL_MS) explainInTurn();
  lastNodes = now;
}

/** One request is under way at a time, so that an old explanation never replaces a newer one. */
async function explainInTurn() {
  outdated = true;
  if (explaining) return;
  explaining = true;
  while (outdated) {
    outdated = false;
    await explain(draft()).catch(showFailure);
    await new Promise((resume) => setTimeout(resume, PAUSE_MS));
  }
  explaining = false;
}

async function explain(request) {
  refusedAt_ms = -Infinity;
  if (!hasPrompt()) showNoChoice("No prompt", "Type one to see where it would go.");
  else if (isUnavailable(request.model)) showNoChoice(`${request.model} is unavailable`, "No node that is up has it.");
  else showExplanation(await ask("explain", request));
}

function showFailure(error) {
  // An error without a code comes from the network or from a gateway. It says nothing of the request, and
  // neither does a missing key.
  const isRefused = error instanceof Refusal && error.code && !needsKey(error);
  if (isRefused) refusedAt_ms = performance.now();
  showNoChoice(isRefused ? "It cannot be routed" : "No preview", inWords(error));
}

function showNoChoice(title, advice) {
  show(byId("choice"));
  show(byId("explained"), empty(title, advice));
}

function showExplanation({ chosen, refusal, theta: used, accuracy_floor, features, candidates: all }) {
  show(byId("choice"), chosen
    ? [html("span.pill", features.kind), " ", html("b", chosen.model), " on ", html("b", chosen.node)]
    : html("span.pill.warn", "would be refused"));
  show(byId("explained"),
    chosen ? html("p.soft", reasoning(all, used, accuracy_floor)) : html("p.notice.warn", refusal),
    candidates(all, chosen && all[0], accuracy_floor));
}

byId("try").addEventListener("input", explainInTurn);
