// The request in the try box: its prompt, its θ and its model.

import { byId, html, show } from "./dom.js";

const [prompt, theta, model] = ["prompt", "theta", "model"].map(byId);
let offered = null;

export const hasPrompt = () => prompt.value.trim() !== "";
export const isUnavailable = (name) => name !== "auto" && !offered.includes(name);

export const draft = () => ({
  model: model.value,
  messages: [{ role: "user", content: prompt.value }],
  lmedge: { theta: theta.valueAsNumber },
});

export function offerModels({ nodes, theta: configured }) {
  if (offered === null) theta.value = configured;
  const tags = nodes.filter((node) => node.healthy).flatMap((node) => node.tags);
  offered = tags.filter((tag) => tag.capabilities.includes("completion")).map((tag) => tag.name);
  showControls();
}

/** The chosen model stays in the list when its nodes go, so that Send never asks for another unnoticed. */
function showControls() {
  const chosen = model.value;
  show(model, [...new Set(["auto", ...[...offered, chosen].sort()])].map((name) =>
    html("option", { "data-key": name, value: name }, isUnavailable(name) ? `${name} (unavailable)` : name)));
  if (model.value !== chosen) model.value = chosen;
  model.classList.toggle("warn", isUnavailable(chosen));
  show(byId("theta-value"), theta.valueAsNumber.toFixed(2));
}

byId("try").addEventListener("input", showControls);
