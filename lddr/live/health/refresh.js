// Keeps the live page up to date, and says so when it cannot. The page is changed in place, so that a search, a zoom
// and every scroll position stay. `enliven`, `figures` and `forget` are the report's.
"use strict";

const PAUSE_MS = 3000;
const PATIENCE_MS = 15000;

// A chart that is being dragged is left alone until it is let go. All else goes on.
let held = null;
addEventListener("pointerdown", (event) => (held = event.target.closest(".chart")), true);
for (const name of ["pointerup", "pointercancel", "blur"]) addEventListener(name, () => (held = null));

function kind(node) {
  return `${node.nodeName}#${node.id ?? ""}${node.classList?.contains("chart") ? ".chart" : ""}`;
}

function updateChart(chart, fresh) {
  const source = fresh.querySelector("script");
  if (chart === held || figures.get(chart)?.text === source.textContent) return;
  chart.querySelector(":scope > script")?.remove();
  chart.append(source);
}

function update(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  if (old.classList.contains("chart")) return updateChart(old, fresh);
  for (const { name } of [...old.attributes]) if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);

  const spare = new Map();
  for (const node of old.childNodes) spare.get(kind(node))?.push(node) ?? spare.set(kind(node), [node]);
  const pairs = [...fresh.childNodes].map((node) => [spare.get(kind(node))?.shift(), node]);
  for (const node of [...spare.values()].flat()) {
    if (node.nodeType === Node.ELEMENT_NODE) [node, ...node.querySelectorAll(".chart")].forEach(forget);
    node.remove();
  }
  let next = old.firstChild;
  for (const [kept, node] of pairs) {
    if (kept === next) next = next.nextSibling;
    else old.insertBefore(kept ?? node, next);
    if (kept) update(kept, node);
  }
}

async function refresh() {
  let page = null;
  try {
    const answer = await fetch(location.pathname, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (answer.ok) page = new DOMParser().parseFromString(await answer.text(), "text/html");
  } catch {
    // The banner says so.
  }
  setTimeout(refresh, PAUSE_MS);
  const live = document.getElementById("live");
  if (page) {
    update(live, page.getElementById("live"));
    document.title = page.title;
    enliven();
  } else {
    const lost = document.getElementById("lost");
    lost.hidden = false;
    document.getElementById("state").hidden = true;
    live.classList.add("stale");
    document.title = lost.dataset.title;
  }
}

setTimeout(refresh, PAUSE_MS);
