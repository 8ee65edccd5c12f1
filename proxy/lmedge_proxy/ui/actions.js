// Runs what a button does, and shows why if it fails.

import { inWords } from "./api.js";
import { html, show } from "./dom.js";

/** The button is only marked as disabled meanwhile, since a button that is truly disabled loses the focus. */
export async function perform(button, notice, work) {
  if (button.getAttribute("aria-disabled") === "true") return;
  button.setAttribute("aria-disabled", true);
  show(notice);
  try {
    await work();
  } catch (error) {
    show(notice, html("span.bad", inWords(error)));
  }
  button.removeAttribute("aria-disabled");
}

/** For the buttons of a list that is drawn again and again. The second click of a double click is ignored. */
export function onPress(list, selector, act) {
  list.addEventListener("click", (event) => {
    const button = event.target.closest(selector);
    if (button && event.detail < 2) act(button);
  });
}

export function onSubmit(form, notice, work) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    perform(form.querySelector("button"), notice, work);
  });
}
