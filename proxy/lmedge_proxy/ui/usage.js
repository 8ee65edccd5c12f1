// Who used what.

import { perform } from "./actions.js";
import { ask, download, inWords } from "./api.js";
import { byId, empty, html, show, table } from "./dom.js";
import { count, seconds } from "./format.js";

const MOST_ROWS = 50;
const COUNTS = ["requests", "errors", "prompt_tokens", "response_tokens"];
const HEADERS = ["Requests", "Errors", "Prompt tokens", "Response tokens", "Node time", "Waiting"];
const [group, period, csvButton, list] = ["usage-by", "usage-since", "usage-csv", "usage"].map(byId);

const route = () => `usage?${new URLSearchParams({ by: group.value, since: period.value })}`;

export async function refreshUsage() {
  const asked = route();
  const content = await ask(asked).then(usageTable, (error) => html("p.bad", inWords(error)));
  // The choice may have changed while the server was summing.
  if (asked === route()) show(list, content);
}

function usageTable({ by, data, stores_users }) {
  if (!data.length) return empty("No requests", "None has ended in that time.");
  return [
    table([group.selectedOptions[0].text, ...HEADERS], data.slice(0, MOST_ROWS).map((each) => row(each[by], each))),
    data.length > MOST_ROWS && html("p.soft.footnote", `The CSV has all ${count(data.length, "row")}.`),
    by === "user" && !stores_users &&
      html("p.soft.footnote", "Users are told apart only with ", html("code", "registry.store_users"), "."),
  ];
}

const row = (name, totals) =>
  html("tr", html(name === null ? "td.soft" : "td.name", name ?? "(none)"),
    COUNTS.map((each) => html("td", totals[each].toLocaleString("en"))),
    html("td", seconds(totals.node_s)), html("td", seconds(totals.wait_s)));

for (const choice of [group, period]) choice.addEventListener("change", refreshUsage);
csvButton.addEventListener("click", () =>
  perform(csvButton, byId("usage-notice"), () => download(`${route()}&format=csv`, `lmedge-usage-by-${group.value}.csv`)));
