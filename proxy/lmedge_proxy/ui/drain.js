// Takes a node out of use, and puts it back.

import { onPress, perform } from "./actions.js";
import { ask } from "./api.js";
import { byId, html } from "./dom.js";

export function drainButton({ name, drained }) {
  const [action, word] = drained ? ["resume", "Resume"] : ["drain", "Drain"];
  const attributes = { type: "button", "data-node": name, "data-action": action, "aria-label": `${word} ${name}` };
  return html("button.link.drain", attributes, word);
}

export function onDrainChanged(proceed) {
  onPress(byId("nodes"), "button.drain", (button) =>
    perform(button, byId("nodes-notice"), async () => {
      await ask(`nodes/${encodeURIComponent(button.dataset.node)}/${button.dataset.action}`, {});
      proceed();
    }));
}
