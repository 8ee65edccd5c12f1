// What waits, in its order, and what runs.

import { byId, empty, html, show } from "./dom.js";
import { count, seconds } from "./format.js";

export function showQueue({ waiting_total, waiting, running, embeddings_waiting_total, embeddings }) {
  const embeddingsTotal = embeddings_waiting_total + embeddings.filter(({ nodes }) => nodes.length).length;
  if (!waiting_total && !running.length && !embeddingsTotal) {
    return show(byId("queue"), empty("Nothing is waiting or running", "Requests wait here while slots are busy."));
  }
  show(
    byId("queue"),
    waiting.length
      ? table("waiting", [`${waiting_total} waiting`, "Waited", "Starts in"], waiting.map((ticket) =>
        row(ticket, [seconds(ticket.waited_s), seconds(ticket.expected_wait_s)])))
      : !embeddings_waiting_total && html("p.soft", "Nothing is waiting."),
    unlisted(waiting_total - waiting.length),
    running.length > 0 &&
      table("running", [`${running.length} running`, "So far", "Predicted"], running.map((placement) =>
        row(placement, [seconds(placement.running_s), seconds(placement.predicted_s)]))),
    embeddings.length > 0 &&
      table("embeddings", [count(embeddingsTotal, "embedding request"), "State"], embeddings.map((batch) =>
        row({ ...batch, node: batch.nodes.join(", ") }, [batch.nodes.length ? "running" : "waiting"]))),
    unlisted(embeddingsTotal - embeddings.length),
  );
}

const unlisted = (number) => number > 0 && html("p.soft", `and ${number} more`);

const table = (key, headings, rows) =>
  html(`table.${key}`, { "data-key": key }, html("thead", html("tr", headings.map((text) => html("th", text)))),
    html("tbody", rows));

function row({ id, position, owner, priority, node, model }, cells) {
  const notes = [node && `on ${node}`, owner && `for ${owner}`, priority === "background" && "(background)"];
  return html("tr", { "data-key": id, title: id },
    html("td", position && html("b.position", position), html("span.name", model ?? "not planned yet"), " ",
      html("span.soft", notes.filter(Boolean).join(" "))),
    cells.map((cell) => html("td", cell)));
}
