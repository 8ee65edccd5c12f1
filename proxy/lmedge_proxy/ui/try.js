// Explains a prompt as it is edited, and sends it on request.

import { ask, chat, inWords } from "./api.js";
import { candidates, reasoning } from "./candidates.js";
import { byId, empty, html, show } from "./dom.js";
import { seconds } from "./format.js";

// An explanation counts against the key's limits, so a dragged slider must not ask for every step.
const PAUSE_MS = 150;
const [prompt, theta, model, answer, state] = ["prompt", "theta", "model", "answer", "answer-state"].map(byId);
let offered = null;
let explaining = false;
let outdated = false;
let sending = null;

const body = () => ({
  model: model.value,
  messages: [{ role: "user", content: prompt.value }],
  lmedge: { theta: theta.valueAsNumber },
});

export function offerModels({ nodes, theta: configured }) {
  if (offered === null) theta.value = configured;
  const tags = nodes.filter((node) => node.healthy).flatMap((node) => node.tags);
  const names =
    [...new Set(tags.filter((tag) => tag.capabilities.includes("completion")).map((tag) => tag.name))].sort();
  if (offered === JSON.stringify(names)) return;
  offered = JSON.stringify(names);
  show(model, ["auto", ...names].map((name) => html("option", { "data-key": name, value: name }, name)));
  explain();
}

async function explain() {
  show(byId("theta-value"), theta.valueAsNumber.toFixed(2));
  outdated = true;
  if (explaining) return;
  explaining = true;
  while (outdated) {
    outdated = false;
    if (prompt.value.trim()) await ask("explain", body()).then(showExplanation, showFailure);
    else showNoChoice("No prompt", "Type one to see where it would go.");
    await new Promise((resume) => setTimeout(resume, PAUSE_MS));
  }
  explaining = false;
}

const showFailure = (error) => showNoChoice("It cannot be routed", inWords(error));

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

async function send() {
  sending = new AbortController();
  show(byId("send"), "Stop");
  show(state, html("span.soft", "Waiting for a node…"));
  const [thoughts, text] = [html("span.soft"), html("span")];
  answer.replaceChildren(thoughts, text);
  answer.hidden = true;
  try {
    for await (const { choices, model: tag, lmedge: report } of chat(body(), sending.signal)) {
      const atEnd = answer.scrollTop + answer.clientHeight >= answer.scrollHeight - 4;
      thoughts.append(choices[0]?.delta.reasoning ?? "");
      text.append(choices[0]?.delta.content ?? "");
      answer.hidden = false;
      if (atEnd) answer.scrollTop = answer.scrollHeight;
      show(state, html("span.soft", report ? receipt(report) : `${tag} is answering…`));
    }
  } catch (error) {
    show(state, sending.signal.aborted ? html("span.soft", "Stopped.") : html("span.bad", inWords(error)));
  }
  sending = null;
  show(byId("send"), "Send");
}

function receipt({ model: tag, node, cached, actual_s, predicted_s, notes = [] }) {
  const where = cached ? "from the cache" : `on ${node} in ${seconds(actual_s)} (predicted ${seconds(predicted_s)})`;
  return [`Answered by ${tag} ${where}.`, ...notes].join(" ");
}

byId("try").addEventListener("input", explain);
byId("send").addEventListener("click", (event) => {
  event.preventDefault();
  if (sending) sending.abort();
  else if (byId("try").reportValidity()) send();
});
