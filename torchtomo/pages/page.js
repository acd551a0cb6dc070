// What every page shares. Text goes in through textContent alone, so that none of it is read as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function add(parent, tag, text = "", properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }, properties));
}

function brief(value) {
  if (typeof value === "number") return String(Number.isInteger(value) ? value : Number(value.toPrecision(4)));
  if (Array.isArray(value)) return value.slice(0, 24).map(brief).join(", ") + (value.length > 24 ? ", …" : "");
  if (value && typeof value === "object") {
    return Object.entries(value).map(([name, item]) => `${name}: ${brief(item)}`).join("; ");
  }
  return String(value ?? "none");
}

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function paint(canvas, rows, cols, colourAt) {
  Object.assign(canvas, { width: cols, height: rows, className: "pixels" });
  const image = new ImageData(cols, rows);
  for (let row = 0; row < rows; row++) {
    for (let col = 0; col < cols; col++) image.data.set([...colourAt(row, col), 255], 4 * (row * cols + col));
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// Returns the cells' row, which calls `choose` on a click or on Enter.
function addRow(table, cells, choose) {
  const line = add(table, "tr");
  for (const cell of cells) add(line, table.rows.length > 1 ? "td" : "th", cell);
  if (choose) Object.assign(line, { tabIndex: 0, onclick: choose, onkeydown: (event) => event.key === "Enter" && choose() });
  return line;
}

function highlight(line) {
  for (const other of document.querySelectorAll("tr.chosen")) other.classList.remove("chosen");
  line.classList.add("chosen");
}

// Rings lie around a feature and never on it. Places and sizes are shares of the picture's sides.
function addRing(picture, left, top, width, height, isChosen, choose) {
  const ring = add(picture, "div", "", { className: isChosen ? "ring chosen" : "ring", onclick: choose });
  for (const [side, share] of Object.entries({ left, top, width, height })) ring.style[side] = `${100 * share}%`;
}

function showSettings(rows) {
  for (const [name, value] of Object.entries(rows)) {
    const line = add(byId("settings"), "tr");
    add(line, "th", name);
    add(line, "td", brief(value));
  }
}

