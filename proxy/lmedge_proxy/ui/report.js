// Says whether LMEdge helps. A report takes the server's processor for a while, so it is made only on request.

import { perform } from "./actions.js";
import { askPatiently, download } from "./api.js";
import { byId, html, show } from "./dom.js";

const [runButton, saveButton, findings, notice] = ["report-run", "report-save", "report", "report-notice"].map(byId);

function onClick(button, work) {
  button.addEventListener("click", () => perform(button, notice, async () => {
    show(notice, html("span.soft", "Replaying your traffic…"));
    await work();
    show(notice);
  }));
}

onClick(runButton, async () => {
  const { verdict, answer, advice } = await askPatiently("report");
  show(findings, html("p", answer),
    html("ol.advice", advice.map(({ text, command }) => html("li", text, html("code", command)))));
  saveButton.hidden = verdict === "too_few";
});
onClick(saveButton, () => download("report?format=html", "lmedge-report.html"));
