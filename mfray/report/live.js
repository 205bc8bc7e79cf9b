// Follows a run. A refresh changes only the nodes that differ, so that a selection, the focus,
// a scroll position and a click that is under way all survive it.
"use strict";

const POLL_MS = 700;
const PATIENCE_MS = 2500; // without an answer, before contact counts as lost
const TIMEOUT_MS = 4000; // a dead tunnel may accept a request and never answer

let lastContact = new Date();
let requestsSent = 0;
let requestShown = 0;

// What tells a node from its siblings, whatever else in it changes.
function nameOf(node) {
  if (node.nodeType === Node.TEXT_NODE) return "text";
  const title = node.matches("section, details, tr") && node.firstElementChild?.textContent;
  return [node.tagName, node.id, node.dataset.key, node.matches("p") && node.className, title].join("|");
}

function childrenByKey(parent) {
  const children = new Map();
  const counts = new Map();
  for (const node of parent.childNodes) {
    if (node.nodeType === Node.ELEMENT_NODE || node.textContent.trim()) {
      const name = nameOf(node);
      counts.set(name, (counts.get(name) ?? 0) + 1);
      children.set(`${name}|${counts.get(name)}`, node);
    }
  }
  return children;
}

// A log stays while it is being read, even if newer failures have pushed it off the list.
function isInUse(node) {
  return node.tagName === "DETAILS" && (node.open || node.contains(document.activeElement));
}

function update(shown, wanted) {
  if (shown.nodeType === Node.TEXT_NODE) {
    if (shown.data !== wanted.data) shown.data = wanted.data;
    return;
  }
  for (const name of shown.getAttributeNames()) {
    if (name !== "open" && !wanted.hasAttribute(name)) shown.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
  const have = childrenByKey(shown);
  const want = childrenByKey(wanted);
  for (const [key, node] of have) {
    if (!want.has(key) && !isInUse(node)) node.remove();
  }
  let previous = null;
  for (const [key, node] of want) {
    const own = have.get(key) ?? node;
    if (own !== node) update(own, node);
    const isInPlace =
      own !== node &&
      (!previous || previous.compareDocumentPosition(own) & Node.DOCUMENT_POSITION_FOLLOWING);
    if (!isInPlace) previous ? previous.after(own) : shown.prepend(own);
    previous = own;
  }
}

// The next answer undoes all of this.
function showLoss() {
  const banner = document.getElementById("contact");
  if (!banner.hidden) return;
  banner.hidden = false;
  banner.textContent =
    `Contact is lost. The last answer came at ${lastContact.toLocaleString()}, and the page ` +
    "shows that moment. It keeps trying: check mfray report --serve, and any tunnel.";
  const verdict = document.querySelector("h1 .tag");
  if (verdict.textContent === "running") {
    verdict.textContent = "contact lost";
    verdict.className = "tag unknown";
    document.querySelector(".lead").textContent = "It is not known whether the run goes on.";
  }
}

async function refresh() {
  const request = ++requestsSent;
  try {
    const answer = await fetch("/", { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    if (!answer.ok || !page.getElementById("contact")) throw new Error("this is not the page");
    lastContact = new Date();
    if (request > requestShown) {
      requestShown = request;
      update(document.body, page.body);
    }
  } catch {
    if (new Date() - lastContact > PATIENCE_MS) showLoss();
  }
}

setInterval(refresh, POLL_MS);
