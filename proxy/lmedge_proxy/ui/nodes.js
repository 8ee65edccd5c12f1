// The nodes, those in trouble first. In a large cluster each is one line, which opens.

import { across, byId, empty, html, show, svg } from "./dom.js";
import { drainButton } from "./drain.js";
import { count, gigabytes, percent } from "./format.js";
import { watchHold } from "./hold.js";
import { work } from "./work.js";

const MOST_CARDS = 8;
const MOST_PIPS = 4;
const SERVERS = { ollama: "Ollama", vllm: "vLLM", "lm-studio": "LM Studio", openai: "OpenAI-compatible server" };
const panel = byId("nodes");
const heldBy = watchHold(panel);
let places = new Map();

const server = ({ kind }) => SERVERS[kind] ?? kind;
const adding = (node) => ((node.kind ?? "ollama") === "ollama" ? "Pull one for it below." : "Add one to it.");

export const isUsable = (node) => node.healthy && !node.benched && !node.drained;

function condition(node) {
  if (node.drained) {
    const isBusy = node.running > 0 || node.embedding;
    const state = node.fault ? `It ${node.fault}` : isBusy ? "It is finishing its work" : "It is idle";
    return { rank: 2, tone: "warn", word: isBusy ? "draining" : "drained", cause: `${state}, and gets no requests` };
  }
  if (!node.healthy) return { rank: 0, tone: "bad", word: "down", cause: `It ${node.fault ?? "has not answered yet"}` };
  if (node.benched) return { rank: 1, tone: "warn", word: "benched", cause: `It ${node.benched}` };
  const tag = node.tags.find(({ benched }) => benched);
  if (tag) return { rank: 2, tone: "warn", word: "tag benched", cause: `${tag.name}: the node ${tag.benched}` };
  if (!node.tags.length) return { rank: 2, tone: "warn", word: "no models", cause: adding(node) };
  return { rank: 3, tone: "ok", word: "up" };
}

/** While the panel is held, each node keeps its place whatever becomes of it, and new ones go last. */
function inOrder(nodes) {
  const held = heldBy();
  const rank = (node) => (held ? places.get(node.name) ?? places.size : condition(node).rank);
  const sorted = [...nodes].sort((a, b) => rank(a) - rank(b) || a.name.localeCompare(b.name, "en", { numeric: true }));
  places = new Map(sorted.map((node, place) => [node.name, place]));
  return sorted;
}

/** `queue` is undefined if it could not be read. */
export function showNodes(nodes, queue) {
  const compact = nodes.length > MOST_CARDS;
  // Names often differ only at the end, as addresses do, so the columns are made wide enough for the longest.
  panel.style.setProperty("--name-chars", Math.max(0, ...nodes.map(({ name }) => name.length)));
  show(
    panel,
    html(`div.nodes.${compact ? "compact" : ""}`, inOrder(nodes).map((node) => (compact ? line : card)(node, queue))),
    compact &&
      html("p.soft.footnote", "A square is a slot, and is blue while busy. A dot means that the node is embedding. ",
        "Open a node for its work, models and speed."),
    !nodes.some((node) => node.healthy) &&
      empty("No node is in reach", "Start Ollama or another model server, or list your servers under ",
        html("code", "nodes"), " in the settings. ", html("code", "lmedge demo"), " runs a simulated cluster."),
  );
}

function card(node, queue) {
  const { tone, word, cause } = condition(node);
  return html(`article.node.is-${tone}`, { "data-key": node.name },
    html("div.head", html("h3.name", node.name), html(`span.state.${tone}`, word)),
    cause && html(`p.cause.${tone}`, cause),
    particulars(node, queue));
}

function line(node, queue) {
  const { tone, word, cause } = condition(node);
  return html(`details.node.is-${tone}`, { "data-key": node.name },
    html("summary",
      html("span.head", html("span.name", node.name),
        cause ? html(`span.state.${tone}`, word) : html("span.slots", node.embedding && embeddingMark(), slots(node))),
      cause && html(`span.cause.${tone}`, cause)),
    particulars(node, queue));
}

const embeddingMark = () => html("i.busy.embedding", { role: "img", "aria-label": "embedding", title: "Embedding" });

function slots({ running, slots: total }) {
  const label = { role: "img", "aria-label": `${running} of ${count(total, "slot")} busy` };
  if (total <= MOST_PIPS) {
    return html("span.slots", label, Array.from({ length: total }, (_, slot) => html(slot < running ? "i.busy" : "i")));
  }
  return svg("svg.meter", label, svg("rect", { width: across(running / total), height: "100%" }));
}

function particulars(node, queue) {
  if (!node.healthy) return [html("p.soft", node.url), drainButton(node)];
  const resident = node.tags.filter((tag) => tag.resident_window);
  const stored = node.tags.filter((tag) => !tag.resident_window);
  const tagLines = (tags) => tags.map((tag) => tagLine(tag, node.keep_loaded.includes(tag.name.toLowerCase())));
  return [
    node.kind && html("p.soft.server", `${server(node)} ${node.version}`.trim()),
    html("p.usage", slots(node), `${node.running} of ${count(node.slots, "slot")}`,
      html("span.soft", { title: "How fast it reads weights while it decodes" },
        node.decode_gb_s ? `${Number(node.decode_gb_s.toPrecision(3))} GB/s` : "not measured")),
    queue && work(node.name, queue),
    html("ul.tags", { "aria-label": "Resident models" }, tagLines(resident)),
    !resident.length && html("p.soft", "No model is resident"),
    stored.length > 0 &&
      html("details.soft", html("summary", `${stored.length} on disk`), html("ul.tags", tagLines(stored))),
    resources(node.resources ?? {}),
    drainButton(node),
  ];
}

function tagLine(tag, isKept) {
  const tokens_s = tag.decode_tokens_s ?? tag.embedding_tokens_s;
  const speed = tokens_s ? `${tokens_s.toFixed(tokens_s < 10 ? 1 : 0)} tok/s` : "–";
  return html("li",
    html("span.name", tag.name, isKept && [" ", html("span.pill.soft", { title: "In keep_loaded" }, "kept")]),
    html("span.speed", tag.benched ? "benched" : speed));
}

function resources({ cpu_free, gpu_free, memory_free_bytes }) {
  const known = [
    Number.isFinite(cpu_free) && `CPU ${percent(cpu_free)}`,
    Number.isFinite(gpu_free) && `GPU ${percent(gpu_free)}`,
    Number.isFinite(memory_free_bytes) && gigabytes(memory_free_bytes),
  ].filter(Boolean);
  return known.length > 0 && html("p.soft", `Free: ${known.join(" · ")}`);
}
