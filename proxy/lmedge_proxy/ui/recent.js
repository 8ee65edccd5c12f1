// The latest requests, as a list from which one is picked to be explained.

import { byId, empty, html, show } from "./dom.js";
import { clock, seconds } from "./format.js";
import { watchHold } from "./hold.js";
import { outcomeOf, showWhy } from "./why.js";

const STEPS = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10, Home: -Infinity, End: Infinity };
const list = byId("recent");
const heldBy = watchHold(list, showHint);
let latest = [];
let listed = [];
let selected = null;

export function showRecent(requests) {
  latest = requests;
  if (heldBy() && listed.length) return showHint();
  listed = selected && !requests.some(({ id }) => id === selected.id) ? [...requests, selected] : requests;
  if (listed.length) return selected ? draw() : select(listed[0]);
  show(list,
    empty("No requests yet", html("a", { href: "#try" }, "Try a prompt"), " below, or point an OpenAI client at ",
    html("code", new URL("../v1", location.href).href), " with the model ", html("code", "auto"), "."));
  show(byId("why"),
    empty("Nothing to explain yet", "Once a request has ended, its candidates and their costs appear here."));
}

function select(request) {
  selected = request;
  draw();
  showWhy(request.id);
}

function draw() {
  show(list, html("ul", { role: "listbox", "aria-label": "Recent requests" }, listed.map(row)));
  showHint();
}

function showHint() {
  const known = new Set(listed.map(({ id }) => id));
  const newer = latest.filter(({ id }) => !known.has(id)).length;
  const hints = { mouse: "held while you point", keyboard: newer ? `held: Home shows ${newer} more` : "held in focus" };
  show(byId("recent-hint"), selected && (hints[heldBy()] ?? "pick one to see why"));
}

function row(request) {
  const { word, tone } = outcomeOf(request);
  const chosen = request.id === selected.id;
  const about = [clock(request.created + request.total_s), request.kind, request.node, request.error_code];
  return html("li.request",
    { role: "option", "data-key": request.id, "aria-selected": `${chosen}`, tabindex: chosen ? 0 : -1 },
    html("span.name", request.model ?? request.requested_model ?? "unreadable request"),
    html("span", seconds(request.total_s)),
    html("span.soft", about.filter(Boolean).map((part, place) => [place > 0 && " · ", html("span.whole", part)])),
    html(`span.state.${tone}`, word));
}

list.addEventListener("click", ({ target }) => {
  const request = listed.find(({ id }) => id === target.closest(".request")?.dataset.key);
  if (!request) return;
  select(request);
  if (matchMedia("(max-width: 900px)").matches) byId("why-panel").scrollIntoView();
});
list.addEventListener("keydown", (event) => {
  if (!(event.key in STEPS) || !selected) return;
  event.preventDefault();
  if (event.key === "Home" && latest.length) listed = latest;
  const place = listed.findIndex(({ id }) => id === selected.id) + STEPS[event.key];
  select(listed[Math.max(0, Math.min(listed.length - 1, place))]);
  list.querySelector("[aria-selected=true]").focus();
});
