// What kind of cluster this is, and its headline figures.

import { byId, html, show } from "./dom.js";
import { count, percent, quantile, seconds, sum } from "./format.js";
import { isUsable } from "./nodes.js";

const tile = (name, value, note, troubled = false) =>
  html("div.panel", html("dt", name), html(`dd.figure.${troubled ? "bad" : ""}`, value), html("dd.soft", note));

const andEmbeddings = (number) => number > 0 && `and ${count(number, "embedding request")}`;

/** `queue` is undefined if it could not be read. */
export function showSummary(status, queue, recent) {
  show(
    byId("about"),
    status.simulated && html("span.pill.warn", html("b", "Simulated cluster"), ": no model runs"),
    html("span.soft", `${status.version} · policy ${status.policy}`),
  );
  const up = status.nodes.filter(isUsable);
  const drained = status.nodes.filter((node) => node.drained).length;
  const out = status.nodes.length - up.length - drained;
  const trouble = [out && `${out} down or benched`, drained && `${drained} drained`].filter(Boolean).join(", ");
  const times_s = recent.filter((request) => request.outcome === "ok").map((request) => request.total_s);
  const failed = recent.filter((request) => request.outcome === "error").length;
  const embedding = queue?.embeddings.filter(({ nodes }) => nodes.length).length;
  show(
    byId("summary"),
    tile("Nodes up", `${up.length} of ${status.nodes.length}`, trouble || "none in trouble", out > 0),
    tile("Slots busy", `${status.running} of ${sum(up.map((node) => node.slots))}`,
      andEmbeddings(embedding) || "on nodes that are up"),
    tile("Waiting", status.waiting, andEmbeddings(queue?.embeddings_waiting_total) || "in the queue"),
    tile("Median response", seconds(quantile(times_s, 0.5)),
      times_s.length ? `95% within ${seconds(quantile(times_s, 0.95))}` : "no answers yet"),
    recent.length
      ? tile("Answered", percent(times_s.length / recent.length),
        `of the last ${recent.length}${failed ? `; ${failed} failed` : ""}`, failed > 0)
      : tile("Answered", "–", "no requests yet"),
  );
}
