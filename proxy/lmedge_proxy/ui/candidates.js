// The candidates of one decision: each cost as a stacked bar, and each accuracy against the floor.

import { across, html, svg } from "./dom.js";
import { count, percent, seconds, sum } from "./format.js";

const PARTS = ["wait", "load", "prefill", "decode", "network", "others", "energy"];
const LABELS = { others: "others (delay to later requests)" };
const BASES = {
  measured: "Labelled answers of this tag, to this kind of prompt, have been weighed.",
  published: "From published results for this model.",
  assumed: "Guessed from the tag's relatives, size and likely age.",
};
const MOST_ROWS = 8;
// A rival that is a hundred times dearer would otherwise leave the others too short to read.
const WIDEST_RATIO = 8;

const part_s = (candidate, part) => candidate.cost[`${part}_s`] ?? 0;
const charged_s = (candidate) => sum(PARTS.map((part) => Math.max(0, part_s(candidate, part))));
const credit_s = (candidate) => Math.max(0, -part_s(candidate, "others"));
const nearestFivePercent = (share) => Math.round(share * 20) * 5;

function roughly(share) {
  const points = nearestFivePercent(share);
  return { 0: "under 5%", 100: "over 95%" }[points] ?? `about ${points}%`;
}

/** The first candidate is the chosen one. */
export function reasoning([chosen, ...rest], theta, floor) {
  const [best] = [chosen, ...rest].filter(({ rejected }) => !rejected)
    .sort((a, b) => b.predictions.accuracy - a.predictions.accuracy);
  const level = best?.basis === "assumed" ? roughly(floor) : percent(floor, 1);
  const rule = `θ = ${theta.toFixed(2)} puts the accuracy floor at ${level}.`;
  const rival = rest.find((candidate) => !candidate.rejected);
  if (!rival) return `${rule} No other candidate was eligible.`;
  const margin_s = rival.cost.total_s - chosen.cost.total_s;
  const name = `${rival.model} on ${rival.node}`;
  if (Math.abs(margin_s) < 0.0005) return `${rule} The runner-up, ${name}, costs the same.`;
  if (margin_s > 0) return `${rule} The runner-up, ${name}, costs ${seconds(margin_s)} more.`;
  return `${rule} ${name} costs ${seconds(-margin_s)} less, but ${rival.blocked ?? "the policy ranks it lower"}.`;
}

/** `floor` is null where accuracy plays no part. */
export function candidates(all, chosen, floor) {
  if (!all.length) return null;
  const [first, rest] = shortlist(all);
  const eligible = first.filter((candidate) => !candidate.rejected).slice(0, 2);
  const limit_s = eligible.length ? WIDEST_RATIO * Math.max(...eligible.map(charged_s)) : Infinity;
  const scale =
    { below_s: Math.max(...all.map(credit_s)), above_s: Math.min(limit_s, Math.max(...first.map(charged_s))) || 1 };
  const used = PARTS.filter((part) => part !== "energy" || all.some((candidate) => part_s(candidate, part)));
  const rows = (some) =>
    html("ol.candidates", some.map((candidate) => row(candidate, candidate === chosen, floor, scale)));
  return [
    html("ul.legend", used.map((part) => html("li", html(`i.${part}`), LABELS[part] ?? part))),
    html("div.candidate.headings", { "aria-hidden": "true" }, html("span", "Candidate"), html("span", "Cost"),
      floor !== null && html("span", "Accuracy | floor")),
    rows(first),
    rest.length > 0 && html("details", html("summary.soft", `${count(rest.length, "more candidate")}`), rows(rest)),
  ];
}

/** After the first two, each tag's best comes before any tag's second best. The order is kept. */
function shortlist(all) {
  const bests = all.filter((candidate) => candidate === all.find(({ model }) => model === candidate.model));
  const kept = [...new Set([...all.slice(0, 2), ...bests, ...all])].slice(0, MOST_ROWS);
  return [all.filter((candidate) => kept.includes(candidate)), all.filter((candidate) => !kept.includes(candidate))];
}

function row(candidate, chosen, floor, scale) {
  const { model, node, cost, rejected, blocked } = candidate;
  const parts = PARTS.filter((part) => Math.abs(part_s(candidate, part)) >= 0.0005);
  const inWords = parts.map((part) => `${part} ${seconds(part_s(candidate, part))}`).join(" · ");
  return html(`li.candidate.${chosen ? "chosen" : ""}.${rejected ? "rejected" : ""}`,
    { "data-key": JSON.stringify([model, node]) },
    html("div.who", html("span.name", model), chosen && [" ", html("span.pill.ok", "chosen")], html("div.soft", node)),
    html("div",
      html("div.measure", costBar(candidate, scale, inWords), html("span", seconds(cost.total_s))),
      rejected ? html("div.reason.bad", `Rejected: ${rejected}`) : html("div.reason.soft", inWords),
      blocked && !rejected && html("div.reason.warn", `Must wait: ${blocked}`)),
    floor !== null && accuracy(candidate, floor));
}

/** An assumed accuracy is a guess, so it is given as a range. A trace from before bases were kept has none. */
function accuracy({ predictions, basis, accuracy_range }, floor) {
  const [from, to] = (accuracy_range ?? []).map(nearestFivePercent);
  const low = Math.min(from, 95);
  const figure = basis === "assumed" ? `${low}–${Math.max(to, low + 5)}%` : percent(predictions.accuracy);
  return html("div",
    html("div.measure", accuracyBar(predictions.accuracy, floor), html("span", figure)),
    basis && html("div.reason.soft.basis", { title: BASES[basis] }, basis));
}

/** A negative price is drawn to the left of zero. A bar that runs off the scale ends in a break. */
function costBar(candidate, { below_s, above_s }, label) {
  const span = (value_s) => across(value_s / (below_s + above_s));
  let reached_s = 0;
  const bars = PARTS.filter((part) => part_s(candidate, part)).map((part) => {
    const value_s = part_s(candidate, part);
    const from_s = value_s < 0 ? value_s : reached_s;
    reached_s += Math.max(0, value_s);
    return svg(`rect.${part}.${value_s < 0 ? "credit" : ""}`,
      { x: span(below_s + from_s), width: span(Math.abs(value_s)), height: "100%" },
      svg("title", `${part} ${seconds(value_s)}`));
  });
  return svg("svg.cost", { role: "img", "aria-label": label || "no cost" }, bars,
    below_s > 0 && mark("zero", span(below_s)),
    reached_s > above_s * 1.001 && ["95%", "97.5%"].map((x) => mark("break", x)));
}

const mark = (name, x) => svg(`line.${name}`, { x1: x, x2: x, y1: 0, y2: "100%" });

const accuracyBar = (accuracy, floor) =>
  svg("svg.accuracy", { role: "img", "aria-label": "accuracy against the floor" },
    svg("rect.track", { y: 4, width: "100%", height: 6, rx: 3 }),
    svg(`rect.${accuracy < floor ? "short" : "enough"}`, { y: 4, width: across(accuracy), height: 6, rx: 3 }),
    mark("floor", across(floor)));
