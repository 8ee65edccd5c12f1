// What waits, in its order, and what runs.

import { byId, empty, html, show } from "./dom.js";
import { seconds } from "./format.js";

export function showQueue({ waiting_total, waiting, running }) {
  const unlisted = waiting_total - waiting.length;
  if (!waiting_total && !running.length) {
    return show(byId("queue"), empty("Nothing is waiting or running", "Requests wait here while slots are busy."));
  }
  show(
    byId("queue"),
    waiting.length
      ? table("waiting", [`${waiting_total} waiting`, "Waited", "Starts in"], waiting.map((ticket) =>
        row(ticket, html("b.position", ticket.position), ticket.waited_s, ticket.expected_wait_s)))
      : html("p.soft", "Nothing is waiting."),
    unlisted > 0 && html("p.soft", `and ${unlisted} more`),
    running.length > 0 &&
      table("running", [`${running.length} running`, "So far", "Predicted"], running.map((placement) =>
        row(placement, null, placement.running_s, placement.predicted_s))),
  );
}

const table = (key, headings, rows) =>
  html(`table.${key}`, { "data-key": key }, html("thead", html("tr", headings.map((text) => html("th", text)))),
    html("tbody", rows));

function row({ id, owner, priority, node, model }, position, past_s, expected_s) {
  const notes = [node && `on ${node}`, owner && `for ${owner}`, priority === "background" && "(background)"];
  return html("tr", { "data-key": id, title: id },
    html("td", position, html("span.name", model ?? "not planned yet"), " ",
      html("span.soft", notes.filter(Boolean).join(" "))),
    html("td", seconds(past_s)),
    html("td", seconds(expected_s)));
}
