// Fills report.html from its data. Text goes in through textContent alone, so that none of it is read as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const report = data.report;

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

function showHeading() {
  document.title = byId("title").textContent = data.name;
  const sizes = data.spacing.slice(data.shape[0] > 1 ? 0 : 1).map(brief), centre = report.grid.centre ?? [];
  const wrong = report.expected_wrong_pixels;
  byId("summary").textContent =
    `${report.method}, ${report.beam.n_views} views, ${report.grid.shape.join(" × ")} pixels of ` +
    `${new Set(sizes).size > 1 ? sizes.join(" × ") : sizes[0]} ${report.grid.unit ?? ""}`.trim() +
    (centre.some(Boolean) ? `, centred on (${brief(centre)})` : "") +
    `, residual ${(100 * report.residual).toFixed(2)}%` +
    (wrong === null ? "." : `, about ${Math.round(wrong).toLocaleString("en")} wrong pixels expected.`);
  if (report.verdict) Object.assign(byId("verdict"), { textContent: `Verdict: ${report.verdict}`, className: report.verdict });
  for (const warning of new Set([...(report.reasons ?? []), ...report.warnings])) add(byId("warnings"), "li", warning);
}

async function showCuts() {
  const arrays = {};
  for (const [name, text] of Object.entries(data.arrays)) arrays[name] = await unpack(text);
  for (const name of ["labels", "image"]) if (arrays[name]) add(byId("layer"), "option", name);
  byId("overlay-choice").hidden = !arrays.uncertainty;
  byId("scale").textContent = `The image is ${data.scale}.` + (data.step > 1 ? ` One pixel in ${data.step} is shown along each axis.` : "") +
    (arrays.unseen ? " No ray sees the slate voxels, and the part may go on there." : "");

  function colourAt(index, layer, isOverlaid) {
    if (arrays.unseen?.[index]) return data.unseen;
    const value = arrays[layer][index];
    const colour = layer === "labels" ? data.colours[value] : [value, value, value];
    const share = isOverlaid ? arrays.uncertainty[index] / 255 : 0;
    return colour.map((part, channel) => part + share * ([255, 30, 30][channel] - part));
  }

  const shape = data.shape, strides = [shape[1] * shape[2], shape[2], 1];
  const lengths = data.spacing;
  ["Slice", "Row", "Column"].slice(0, shape[0] > 1 ? 3 : 1).forEach((name, axis) => {
    const [down, across] = [0, 1, 2].filter((other) => other !== axis);
    const figure = add(byId("cuts"), "figure"), canvas = add(figure, "canvas");
    const slider = add(figure, "input", "", { type: "range", max: shape[axis] - 1, hidden: shape[axis] === 1, ariaLabel: name });
    const caption = add(figure, "figcaption");
    slider.value = shape[axis] >> 1;
    canvas.style.aspectRatio = Math.min((shape[across] * lengths[across]) / (shape[down] * lengths[down]), 8);
    function draw() {
      const first = slider.value * strides[axis], layer = byId("layer").value;
      const isOverlaid = arrays.uncertainty && byId("overlay").checked;
      paint(canvas, shape[down], shape[across], (row, col) => colourAt(first + row * strides[down] + col * strides[across], layer, isOverlaid));
      caption.textContent = shape[0] > 1 ? `${name} ${slider.value * data.step}` : "";
    }
    for (const control of [slider, byId("layer"), byId("overlay")]) control.addEventListener("input", draw);
    draw();
  });
}

function showMeasurements() {
  byId("measurements-section").hidden = !data.measurements.length;
  const table = byId("measurements"), header = add(table, "tr");
  const axes = data.shape[0] > 1 ? ["x", "y", "z"] : ["x", "y"];
  for (const name of ["Kind", "Label", "Size", "90% interval", "Diameter", ...axes, "Probability"]) add(header, "th", name);
  for (const row of data.measurements) {
    const size = (value) => (row.kind === "porosity" ? `${brief(100 * value)}%` : brief(value));
    const place = (axis) => row[axis] === null ? "" : brief(row[axis]) +
      (row[`${axis}_high`] === null ? "" : ` ± ${Number((row[`${axis}_high`] - row[axis]).toPrecision(2))}`);
    const line = add(table, "tr"), bound = row.at_least ? "at least " : "";
    for (const cell of [
      row.kind,
      row.label,
      `${bound}${size(row.size)} ${row.unit.replace(/\^2$/, "²").replace(/\^3$/, "³")}`,
      row.size_low === null ? "" : size(row.size_low) + (row.size_high === null ? " or more" : ` to ${size(row.size_high)}`),
      row.diameter === null ? "" : bound + brief(row.diameter),
      ...axes.map(place),
      row.probability === null ? "" : row.probability.toFixed(2),
    ]) add(line, "td", cell);
  }
  byId("measurements-note").textContent = (data.more ? `measurements.csv has ${data.more} more. ` : "") +
    (report.cut?.length ? "The grid or the view cuts the part. All figures are of what the result holds." : "");
}

function plotProfiles(canvas, profiles) {
  const pen = Object.assign(canvas, { width: 720, height: 360 }).getContext("2d");
  for (const [values, colour] of profiles) {
    pen.beginPath();
    values.forEach((value, bin) => pen.lineTo((720 * (bin + 0.5)) / values.length, 350 - (340 * value) / 255));
    Object.assign(pen, { strokeStyle: colour, lineWidth: 2 }).stroke();
  }
}

async function showViews() {
  byId("views-section").hidden = !data.views;
  if (!data.views) return;
  const [, rows, bins] = data.views.shape, names = ["measured", "predicted", "difference"];
  const arrays = await Promise.all(names.map((name) => unpack(data.views[name])));
  byId("views-note").textContent = `${data.views.scale} Both are after any correction for beam hardening.`;
  let line;
  data.views.degrees.forEach((degrees, view) => {
    if (rows > 1 || !line) line = add(byId("views"), "div", "", { className: "row" });
    const parts = arrays.map((array) => array.subarray(view * rows * bins, (view + 1) * rows * bins));
    (rows > 1 ? names : ["measured (white) and predicted (orange)"]).forEach((name, index) => {
      const figure = add(line, "figure"), canvas = add(figure, "canvas");
      if (rows > 1) paint(canvas, rows, bins, (row, bin) => Array(3).fill(parts[index][row * bins + bin]));
      else plotProfiles(canvas, [[parts[0], "white"], [parts[1], "orange"]]);
      add(figure, "figcaption", `${brief(degrees)}°, ${name}`);
    });
  });
}

function showSettings() {
  const rows = {
    Files: report.scan.files, Found: report.scan.found, Assumed: report.scan.assumed, Beam: report.beam,
    ...Object.fromEntries(report.preprocessing.map(({ step, ...figures }) => [`Preprocessing: ${step}`, figures])),
    Levels: report.levels, Given: report.given, Estimated: report.estimates, Settings: report.settings,
    Seed: report.seed, Seconds: report.seconds, Version: report.torchtomo_version,
  };
  for (const [name, value] of Object.entries(rows)) {
    const line = add(byId("settings"), "tr");
    add(line, "th", name);
    add(line, "td", brief(value));
  }
}

showHeading();
showMeasurements();
showSettings();
Promise.all([showCuts(), showViews()]).then(() => (document.body.dataset.ready = "yes"));
