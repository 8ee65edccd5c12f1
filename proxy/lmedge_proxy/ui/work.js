// What one node is running now.

import { html } from "./dom.js";
import { seconds } from "./format.js";

/** One line for each model, and one for an idle node, so that a card seldom changes its height. */
export function work(name, { running, embeddings }) {
  const answers = running.filter(({ node }) => node === name);
  const lines = [...new Set(answers.map(({ model }) => model))].sort().map((model) => {
    const own = answers.filter((answer) => answer.model === model);
    return line(model, own, seconds(Math.max(...own.map(({ running_s }) => running_s))));
  });
  const batches = embeddings.filter(({ nodes }) => nodes.includes(name));
  lines.push(...batches.map((batch) => line(batch.model, [batch], "embedding")));
  return html("ul.work", { "aria-label": "Running now" }, lines.length ? lines : html("li.soft", "Nothing is running"));
}

function line(model, requests, progress) {
  const owners = [...new Set(requests.map(({ owner }) => owner).filter(Boolean))].sort();
  return html("li.busy",
    html("span", html("span.name", model), requests.length > 1 && ` ×${requests.length}`,
      owners.length > 0 && html("span.soft", ` for ${owners.join(", ")}`)),
    html("span.speed", progress));
}
