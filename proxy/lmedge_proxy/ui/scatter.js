// Predicted against actual time on the node, on logarithmic axes.

import { byId, empty, html, show, svg } from "./dom.js";
import { percent, quantile, seconds } from "./format.js";

const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [230, 62, 22, 8, 38];
const FACTOR = 2;

export function showScatter(requests) {
  const box = byId("scatter");
  const timed = requests.filter((request) => request.outcome === "ok" && request.predicted_s > 0 && request.time_s > 0);
  if (!timed.length) return show(box, empty("No answers timed yet", "Send a prompt: each answer adds a point."));
  const powers = timed.flatMap((request) => [request.predicted_s, request.time_s]).map(Math.log10);
  const low = Math.floor(Math.min(...powers));
  const high = Math.max(low + 1, Math.ceil(Math.max(...powers)));
  const width = Math.max(box.clientWidth, 240);
  const along = (value_s) => (Math.log10(value_s) - low) / (high - low);
  const x = (value_s) => (LEFT + along(value_s) * (width - LEFT - RIGHT)).toFixed(1);
  const y = (value_s) => (HEIGHT - BOTTOM - along(value_s) * (HEIGHT - BOTTOM - TOP)).toFixed(1);
  const ticks_s = Array.from({ length: high - low + 1 }, (_, step) => 10 ** (low + step));
  const [min_s, max_s] = [ticks_s[0], ticks_s.at(-1)];
  const band = [[min_s, min_s], [min_s * FACTOR, min_s], [max_s, max_s / FACTOR], [max_s, max_s],
    [max_s / FACTOR, max_s], [min_s, min_s * FACTOR]];
  const error = quantile(timed.map(({ predicted_s, time_s }) => Math.abs(predicted_s - time_s) / time_s), 0.5);
  const label = (tick_s) => (tick_s < 1 ? `${Number((tick_s * 1000).toPrecision(1))} ms` : `${tick_s} s`);
  show(
    box,
    svg("svg.scatter",
      { viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": "Predicted against actual time" },
      svg("polygon.band", { points: band.map(([across_s, up_s]) => `${x(across_s)},${y(up_s)}`).join(" ") }),
      ticks_s.map((tick_s) => [
        svg("path.grid", { d: `M${x(min_s)} ${y(tick_s)}H${x(max_s)}M${x(tick_s)} ${y(min_s)}V${y(max_s)}` }),
        svg("text", { x: x(tick_s), y: HEIGHT - BOTTOM + 16, "text-anchor": "middle" }, label(tick_s)),
        svg("text", { x: LEFT - 6, y: y(tick_s), dy: 4, "text-anchor": "end" }, label(tick_s)),
      ]),
      svg("path.exact", { d: `M${x(min_s)} ${y(min_s)}L${x(max_s)} ${y(max_s)}` }),
      svg("text", { x: (LEFT + width - RIGHT) / 2, y: HEIGHT - 4, "text-anchor": "middle" }, "predicted"),
      svg("text", { transform: `translate(10 ${(HEIGHT - BOTTOM) / 2}) rotate(-90)`, "text-anchor": "middle" },
        "actual"),
      timed.map(({ id, model, node, predicted_s, time_s }) =>
        svg("circle", { "data-key": id, cx: x(predicted_s), cy: y(time_s), r: 3.5 },
          svg("title", `${model} on ${node}: predicted ${seconds(predicted_s)}, took ${seconds(time_s)}`)))),
    html("p.soft.footnote", `Median error ${percent(error)}. The band is within a factor of ${FACTOR}.`),
  );
}
