// Builds elements and patches them into the page. A string only ever becomes a text node or an attribute's value.

export const byId = (id) => document.getElementById(id);

/** `spec` is a tag name with classes, as in "p.soft". A plain object among the parts holds attributes. */
export const html = (spec, ...parts) => build("http://www.w3.org/1999/xhtml", spec, parts);
export const svg = (spec, ...parts) => build("http://www.w3.org/2000/svg", spec, parts);

/** A length in an SVG, as a share of its width. */
export const across = (share) => `${(share * 100).toFixed(2)}%`;

const given = (value) => value !== null && value !== undefined && value !== false;

function build(namespace, spec, parts) {
  const [name, ...classes] = spec.split(".");
  const element = document.createElementNS(namespace, name);
  element.classList.add(...classes.filter(Boolean));
  for (const part of parts.flat(Infinity).filter(given)) {
    if (part.constructor !== Object) element.append(part);
    else for (const [key, value] of Object.entries(part)) if (given(value)) element.setAttribute(key, value);
  }
  return element;
}

/** Changes only what differs, so that focus, scrolling, selected text and open details outlast a refresh. */
export function show(container, ...parts) {
  const focused = document.activeElement;
  patchChildren(container, html("div", parts));
  // Moving an element blurs it.
  if (focused?.isConnected && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function patchChildren(old, fresh) {
  const spare = new Map();
  for (const child of old.childNodes) {
    if (!spare.has(identity(child))) spare.set(identity(child), []);
    spare.get(identity(child)).push(child);
  }
  const wanted = [...fresh.childNodes].map((child) => {
    const match = spare.get(identity(child))?.shift();
    return match ? patch(match, child) : child;
  });
  for (const child of [...spare.values()].flat()) child.remove();
  let place = old.firstChild;
  for (const child of wanted) {
    if (child === place) place = place.nextSibling;
    else old.insertBefore(child, place);
  }
}

function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.textContent !== fresh.textContent) old.textContent = fresh.textContent;
    return old;
  }
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  patchChildren(old, fresh);
  return old;
}

export const empty = (title, ...advice) => html("div.empty", html("b", title), html("p", advice));
export const table = (headers, rows) =>
  html("table.plain", html("thead", html("tr", headers.map((header) => html("th", header)))), html("tbody", rows));
export const facts = (pairs) =>
  html("dl.facts", pairs.filter(([, value]) => given(value)).map(([name, value]) =>
    html("div", html("dt", name), html("dd", value))));
