// Draws charts as they come into view, shortens long lists, and reveals whatever a link points at.
"use strict";

const ARRAYS = { u2: Uint16Array, u4: Uint32Array, f4: Float32Array, f8: Float64Array };
const CONFIG = {
  responsive: true,
  displaylogo: false,
  showSendToCloud: false,
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
};

function unpack(key, value) {
  if (typeof value?.packed !== "string") return value;
  const bytes = Uint8Array.from(atob(value.packed), (letter) => letter.charCodeAt(0));
  const numbers = Array.from(new ARRAYS[value.kind](bytes.buffer), (n) => value.origin + n * value.step);
  // Stamps go to plotly as text, since it would read numbers in the viewer's own time zone.
  return value.stamps ? numbers.map((ms) => new Date(ms).toISOString().slice(0, -1)) : numbers;
}

const figures = new WeakMap(); // by chart: its figure, the text of that, and the viewer's zoom
const lengths = new WeakMap(); // by long list: how many of its items are shown
const chosen = new Map(); // by section: the id of the one sheet that it shows

// A long record's chart has an overview, and details that are shown once the zoom can resolve them.
function isNear(layout, zoom) {
  const place = (x) => (layout.xaxis.type === "date" ? Date.parse(`${x.replace(" ", "T")}${x.length > 10 ? "Z" : ""}`) : x);
  const [start, end] = (zoom.xaxis ?? layout.xaxis.range).map(place);
  return end - start < layout.meta.near;
}

function plot(chart) {
  const { figure, zoom } = figures.get(chart);
  const layout = structuredClone(figure.layout);
  for (const [axis, range] of Object.entries(zoom)) layout[axis] = { ...layout[axis], range: [...range] };
  // On a touch screen a drag must scroll the page, and the toolbar would never leave the trace.
  const isTouch = matchMedia("(pointer: coarse)").matches;
  layout.dragmode = isTouch ? false : (chart.layout?.dragmode ?? layout.dragmode);
  const hidden = layout.meta?.near && (isNear(figure.layout, zoom) ? "far" : "near");
  const data = figure.data.map((trace) => (trace.meta ? { ...trace, visible: trace.meta !== hidden } : trace));
  Plotly.react(chart, data, layout, isTouch ? { ...CONFIG, displayModeBar: false } : CONFIG);
}

function noteZoom(chart, change) {
  const { zoom } = figures.get(chart);
  const axes = ["xaxis", "yaxis"].filter((axis) => Object.keys(change).some((key) => key.startsWith(`${axis}.`)));
  for (const axis of axes) {
    if (`${axis}.range[0]` in change || `${axis}.range[1]` in change) zoom[axis] = [...chart.layout[axis].range];
    else delete zoom[axis];
  }
  if (axes.length) plot(chart);
}

function draw(chart) {
  const source = chart.querySelector(":scope > script");
  if (!source) return;
  source.remove();
  const before = figures.get(chart);
  const text = source.textContent;
  figures.set(chart, { text, figure: JSON.parse(text, unpack), zoom: before?.zoom ?? {} });
  plot(chart);
  if (!before) chart.on("plotly_relayout", (change) => noteZoom(chart, change));
}

function forget(chart) {
  watcher.unobserve(chart);
  if (figures.delete(chart)) Plotly.purge(chart);
}

function shorten(list) {
  const items = list.querySelectorAll(":scope > article, .gallery > figure, .sheets > a, :scope > .scroll tbody > tr");
  const wanted = list.querySelector(":scope > input").value.trim().toLowerCase();
  const [button, count] = list.querySelector(":scope > .more").children;
  const most = lengths.get(list) ?? Number(list.dataset.step);
  let found = 0;
  for (const item of items) {
    const isWanted = (item.dataset.search ?? item.textContent).toLowerCase().includes(wanted);
    item.hidden = !isWanted || (++found > most && !item.matches(":target"));
  }
  button.hidden = found <= most;
  count.textContent = found ? `${Math.min(found, most)} of ${found} shown` : "Nothing matches";
}

function showChosen() {
  for (const [section, id] of chosen) {
    const sheets = [...document.querySelectorAll(`#${section} .one-of`)];
    if (!sheets.some((sheet) => sheet.id === id)) continue;
    for (const sheet of sheets) sheet.hidden = sheet.id !== id;
    for (const tab of document.querySelectorAll(`#${section} .sheets a`)) tab.classList.toggle("open", tab.hash === `#${id}`);
    for (const menu of document.querySelectorAll(`#${section} select`)) menu.value = id;
  }
}

function reveal(id) {
  const target = document.getElementById(id);
  if (!target) return;
  if (target.matches(".one-of")) {
    chosen.set(target.closest("section").id, id);
    showChosen();
  }
  target.hidden = false;
  (target.matches(".one-of") ? target.closest("section") : target).scrollIntoView();
}

// It is called again whenever the live page has changed.
function enliven() {
  document.querySelectorAll(".long-list").forEach(shorten);
  showChosen();
  watcher.disconnect();
  document.querySelectorAll(".chart").forEach((chart) => watcher.observe(chart));
}

const watcher = new IntersectionObserver(
  // One task a chart, so that scrolling goes on between them.
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => setTimeout(draw, 0, entry.target)),
  { rootMargin: "300px" },
);
enliven();
for (const sheet of document.querySelectorAll(".sheet")) {
  // A sheet that is larger than the screen opens on its fault.
  const mark = sheet.querySelector(".fault, .marked")?.getBoundingClientRect();
  const frame = sheet.getBoundingClientRect();
  if (mark) sheet.scrollBy(mark.x - frame.x - (frame.width - mark.width) / 2, mark.y - frame.y - frame.height / 2);
}
addEventListener("input", ({ target }) => {
  if (target.matches("select")) reveal(target.value);
  else if (target.matches(".long-list > input")) shorten(target.parentElement);
});
addEventListener("click", ({ target }) => {
  if (target.closest("a")?.hash === location.hash) reveal(location.hash.slice(1));
  if (!target.matches(".more > button")) return;
  const list = target.closest(".long-list");
  lengths.set(list, (lengths.get(list) ?? Number(list.dataset.step)) + 2 * Number(list.dataset.step));
  shorten(list);
});

// Paper has no buttons, so all that is shortened, closed or not yet drawn is shown on it.
let undoPrinting = [];
addEventListener("beforeprint", () => {
  const set = (selector, property, value) =>
    document.querySelectorAll(selector).forEach((element) => {
      element[property] = value;
      undoPrinting.push(() => (element[property] = !value));
    });
  set("main [hidden]", "hidden", false);
  set("details:not([open])", "open", true);
  document.querySelectorAll(".chart").forEach(draw);
  // Plotly cannot redraw for the paper's width in time, so its pictures are made to scale.
  for (const svg of document.querySelectorAll(".main-svg")) {
    svg.setAttribute("viewBox", `0 0 ${svg.getAttribute("width")} ${svg.getAttribute("height")}`);
    undoPrinting.push(() => svg.removeAttribute("viewBox"));
  }
});
addEventListener("afterprint", () => {
  undoPrinting.forEach((undo) => undo());
  undoPrinting = [];
});
addEventListener("hashchange", () => reveal(location.hash.slice(1)));
reveal(location.hash.slice(1));
