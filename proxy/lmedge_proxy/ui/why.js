// The story of one request, from its trace.

import { ask, inWords } from "./api.js";
import { candidates, reasoning } from "./candidates.js";
import { byId, empty, facts, html, show } from "./dom.js";
import { count, seconds } from "./format.js";

const TONES = { ok: "ok", refused: "warn", error: "bad", cancelled: "soft" };
const SOURCES = { cache: "cached", embedding: "embedded", load: "loaded" };
const WORDS = { refused: "refused", error: "failed", cancelled: "cancelled" };
let wanted;

export const outcomeOf = ({ outcome, source }) =>
  ({ tone: TONES[outcome], word: WORDS[outcome] ?? SOURCES[source] ?? "answered" });

export async function showWhy(id) {
  wanted = id;
  const told = await ask(`traces/${encodeURIComponent(id)}`).then(story, (error) =>
    empty("The trace could not be read", `${inWords(error)} Pick the request again to retry.`));
  if (wanted === id) show(byId("why"), html("div", { "data-key": id }, told));
}

function story(trace) {
  const { placement, error, observations: seen } = trace;
  const { word, tone } = outcomeOf(trace);
  const prompt = trace.prompt?.findLast((message) => message.role === "user")?.text;
  const time = (value_s) => (value_s === null ? null : seconds(value_s));
  return [
    html("p.verdict", html(`span.pill.${tone}`, word), " ", html("b", trace.model ?? trace.requested_model),
      trace.node && [" on ", html("b", trace.node)]),
    placement?.pinned && html("p.pin", "The request was pinned to ", html("b", trace.node), " by ",
      html("code", "lmedge.node"), ", so no other node could be chosen."),
    html("p.soft", account(trace)),
    trace.retried.map((failure) => html("p.notice.warn", `Retried after ${failure.code}: ${failure.message}`)),
    error && html(`p.notice.${tone}`, `${error.status} ${error.code}: ${error.message}`),
    trace.notes.map((note) => html("p.notice", note)),
    prompt ? html("blockquote", prompt) : null,
    facts([
      ["Asked for", trace.requested_model],
      ["Kind", trace.features?.kind],
      ["Inputs", trace.batch?.inputs],
      ["Waited", time(seen.wait_s)],
      ["First token", time(seen.first_token_s)],
      ["Predicted", time(trace.predictions?.time_s ?? null)],
      ["On the node", time(seen.time_s)],
      ["Tokens", seen.prompt_tokens !== null && `${seen.prompt_tokens} in, ${seen.response_tokens ?? 0} out`],
      ["Key", trace.owner],
    ]),
    placement &&
      candidates(placement.candidates, placement.candidates[0], trace.batch ? null : placement.accuracy_floor),
    html("p.soft.footnote",
      [trace.id, trace.dialect, placement && `policy ${placement.policy}`].filter(Boolean).join(" · ")),
  ];
}

function account({ source, batch, placement, outcome }) {
  if (source === "cache") return "The answer came from the cache, so no node was chosen.";
  if (batch?.pieces) {
    const shares = Object.entries(batch.by_node).map(([node, inputs]) => `; ${node} embedded ${inputs}`);
    const how = placement?.pinned ? "" : ", each placed by itself";
    return `The batch was cut into ${count(batch.pieces, "piece")}${how}${shares.join("")}.`;
  }
  if (!placement && outcome === "cancelled") return "Its client left before a node was chosen.";
  if (!placement) return "It ended without a node.";
  if (batch) return `Embeddings need exactly this model${placement.pinned ? "" : ", so only the node was chosen"}.`;
  return reasoning(placement.candidates, placement.theta, placement.accuracy_floor);
}
