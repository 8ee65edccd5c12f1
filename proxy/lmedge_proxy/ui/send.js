// Sends the request in the try box, and shows its answer as it comes.

import { chat, inWords } from "./api.js";
import { byId, html, show } from "./dom.js";
import { draft } from "./draft.js";
import { seconds } from "./format.js";

const [sendButton, stopButton, answer, state] = ["send", "stop", "answer", "answer-state"].map(byId);
let sending = null;

/** The buttons are only marked as disabled, since a button that is truly disabled loses the focus. */
function setSending(controller) {
  sending = controller;
  sendButton.setAttribute("aria-disabled", sending !== null);
  stopButton.setAttribute("aria-disabled", sending === null);
}

async function send() {
  setSending(new AbortController());
  show(state, html("span.soft", "Waiting for a node…"));
  const [thoughts, text] = [html("span.soft"), html("span")];
  answer.replaceChildren(thoughts, text);
  answer.hidden = true;
  try {
    for await (const { choices, model: tag, lmedge: report } of chat(draft(), sending.signal)) {
      const atEnd = answer.scrollTop + answer.clientHeight >= answer.scrollHeight - 4;
      thoughts.append(choices[0]?.delta.reasoning ?? "");
      text.append(choices[0]?.delta.content ?? "");
      answer.hidden = false;
      if (atEnd) answer.scrollTop = answer.scrollHeight;
      show(state, html("span.soft", report ? receipt(report) : `${tag} is answering…`));
    }
  } catch (error) {
    show(state, sending.signal.aborted ? html("span.soft", "Stopped.") : html("span.bad", inWords(error)));
  }
  setSending(null);
}

function receipt({ model: tag, node, cached, actual_s, predicted_s, notes = [] }) {
  const where = cached ? "from the cache" : `on ${node} in ${seconds(actual_s)} (predicted ${seconds(predicted_s)})`;
  return [`Answered by ${tag} ${where}.`, ...notes].join(" ");
}

sendButton.addEventListener("click", (event) => {
  event.preventDefault();
  // A quick answer can end between the two clicks of a double click.
  if (!sending && event.detail < 2 && byId("try").reportValidity()) send();
});
stopButton.addEventListener("click", () => sending?.abort());
