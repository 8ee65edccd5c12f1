// Which tags each kind of prompt went to.

import { byId, empty, html, show } from "./dom.js";
import { percent } from "./format.js";

const SHADES = 5;

export function showHeatmap(requests) {
  const routed = requests.filter((request) => request.kind && request.model && request.node);
  if (!routed.length) {
    return show(byId("heatmap"), empty("No prompts routed yet", "Send a few kinds to see which tags they get."));
  }
  const [kinds, tags] = ["kind", "model"].map((field) => [...new Set(routed.map((request) => request[field]))].sort());
  const cell = (tag, kind) => {
    const ofKind = routed.filter((request) => request.kind === kind);
    const number = ofKind.filter((request) => request.model === tag).length;
    const share = number / ofKind.length;
    return html(`td.shade-${Math.ceil(share * SHADES)}`, { title: `${percent(share)} of ${kind} went to ${tag}` },
      number || "");
  };
  show(
    byId("heatmap"),
    html("div.scroll", { tabindex: 0, role: "group", "aria-label": "Requests by prompt kind and tag" },
      html("table.heatmap",
        html("thead", html("tr", html("td"), kinds.map((kind) => html("th", { scope: "col" }, html("span", kind))))),
        html("tbody", tags.map((tag) =>
          html("tr", html("th.name", { scope: "row" }, tag), kinds.map((kind) => cell(tag, kind))))))),
    html("p.soft.footnote", "A cell counts requests. The stronger its colour, the larger its share of that kind."),
  );
}
