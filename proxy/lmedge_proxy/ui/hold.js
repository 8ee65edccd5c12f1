// Tells a list when to keep its rows in place, since a row that moves is hard to pick.

/** Returns a function that says what holds the list: "keyboard", "mouse" or null. */
export function watchHold(list, onChange = () => {}) {
  let pointedAt = false;
  const point = (now) => {
    if (now === pointedAt) return;
    pointedAt = now;
    onChange();
  };
  list.addEventListener("pointermove", (event) => point(event.pointerType === "mouse"));
  list.addEventListener("pointerleave", () => point(false));
  list.addEventListener("focusin", onChange);
  list.addEventListener("focusout", onChange);
  // A click leaves the focus in the list too, but a browser shows only the focus that the keyboard is using.
  return () => (list.querySelector(":focus-visible") ? "keyboard" : pointedAt ? "mouse" : null);
}
