// Has the nodes download a model, and shows a bar for each.

import { onSubmit } from "./actions.js";
import { pull } from "./api.js";
import { across, byId, html, show, svg } from "./dom.js";
import { percent, size } from "./format.js";

const TONES = { pulling: "soft", pulled: "ok", skipped: "warn", failed: "bad" };
const [tag, where, stopButton, list, notice] = ["pull-tag", "pull-node", "pull-stop", "pulls", "pull-notice"].map(byId);
let pulling = null;

/** A chosen node that has left stays chosen, or the pull would go to every node in silence. */
export function offerNodes(nodes) {
  const names = new Set([...nodes.map(({ name }) => name), where.value].filter(Boolean));
  show(where, html("option", { value: "" }, "Every node where it fits"),
    [...names].map((name) => html("option", { value: name, "data-key": name }, name)));
}

function row({ node, state, status, completed_bytes, total_bytes }) {
  const share = total_bytes ? completed_bytes / total_bytes : 0;
  const amount = total_bytes > 0 && `, ${percent(share)} of ${size(total_bytes)}`;
  return html("li", { "data-key": node },
    html("span.name", node), " ",
    html(`span.${TONES[state]}`, { pulling: [status, amount], pulled: "pulled" }[state] ?? `${state}: it ${status}`),
    state === "pulling" && svg("svg.meter", { "aria-hidden": true }, svg("rect", { width: across(share), height: "100%" })));
}

onSubmit(byId("pull"), notice, async () => {
  pulling = new AbortController();
  stopButton.hidden = false;
  show(list);
  try {
    const body = { model: tag.value.trim(), nodes: [where.value].filter(Boolean) };
    for await (const { nodes } of pull(body, pulling.signal)) show(list, nodes.map(row));
  } catch (error) {
    show(list);
    if (!pulling.signal.aborted) throw error;
    show(notice, html("span.soft", "Stopped. The next pull goes on from there."));
  } finally {
    stopButton.hidden = true;
  }
});
stopButton.addEventListener("click", () => pulling.abort());
