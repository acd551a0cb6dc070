// Fills the report of a reconstruction from its data.

const report = data.report;
const [DOUBT, MISSING, EXTRA] = [[255, 30, 30], [0, 130, 255], [255, 255, 255]];
const TINT = 0.5; // the most that an overlay covers, so that a pore stays darker than its surroundings
const cuts = []; // for each axis, its slider and how to draw it
const marks = []; // the pores, inclusions and differences, each with its place and radii in shown pixels
const axes = data.shape[0] > 1 ? ["x", "y", "z"] : ["x", "y"];
let chosen;

function addMark(table, cells, place) {
  const mark = { ...place, choose: () => choose(mark) };
  mark.line = addRow(table, cells, place && mark.choose);
  if (place) marks.push(mark);
}

function choose(mark) {
  chosen = mark;
  highlight(mark.line);
  cuts.forEach(({ slider }, axis) => (slider.value = Math.round(mark.at[axis])));
  for (const { draw } of cuts) draw();
  byId("cuts").scrollIntoView({ block: "nearest" });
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
  byId("difference-choice").hidden = !arrays.difference;
  byId("scale").textContent = `The image is ${data.scale}.` + (data.step > 1 ? ` One pixel in ${data.step} is shown along each axis.` : "") +
    (arrays.unseen ? " No ray sees the slate voxels, and the part may go on there." : "");

  function colourAt(index, layer, isOverlaid, isCompared) {
    if (arrays.unseen?.[index]) return data.unseen;
    const value = arrays[layer][index];
    const colour = layer === "labels" ? data.colours[value] : [value, value, value];
    if (isCompared && arrays.difference[index]) return arrays.labels[index] ? EXTRA : MISSING;
    const share = isOverlaid ? (TINT * arrays.uncertainty[index]) / 255 : 0;
    return colour.map((part, channel) => part + share * (DOUBT[channel] - part));
  }

  const shape = data.shape, strides = [shape[1] * shape[2], shape[2], 1];
  const lengths = data.spacing;
  ["Slice", "Row", "Column"].slice(0, shape[0] > 1 ? 3 : 1).forEach((name, axis) => {
    const [down, across] = [0, 1, 2].filter((other) => other !== axis);
    const figure = add(byId("cuts"), "figure"), picture = add(figure, "div", "", { className: "picture" });
    const canvas = add(picture, "canvas");
    const slider = add(figure, "input", "", { type: "range", max: shape[axis] - 1, hidden: shape[axis] === 1, ariaLabel: name });
    const caption = add(figure, "figcaption");
    slider.value = shape[axis] >> 1;
    canvas.style.aspectRatio = Math.min((shape[across] * lengths[across]) / (shape[down] * lengths[down]), 8);
    function draw() {
      const first = slider.value * strides[axis], layer = byId("layer").value;
      const isOverlaid = arrays.uncertainty && byId("overlay").checked;
      const isCompared = arrays.difference && byId("difference").checked;
      paint(canvas, shape[down], shape[across], (row, col) => colourAt(first + row * strides[down] + col * strides[across], layer, isOverlaid, isCompared));
      picture.replaceChildren(canvas);
      for (const mark of marks) {
        const { at, radii } = mark, shares = (values) => [across, down].map((side) => values(side) / shape[side]);
        if (Math.abs(at[axis] - slider.value) > radii[axis] + 0.5 || !(mark === chosen || byId("rings").checked)) continue;
        addRing(picture, ...shares((side) => at[side] + 0.5), ...shares((side) => 2 * radii[side]), mark === chosen, mark.choose);
      }
      caption.textContent = shape[0] > 1 ? `${name} ${slider.value * data.step}` : "";
    }
    for (const control of [slider, byId("layer"), byId("overlay"), byId("difference"), byId("rings")]) control.addEventListener("input", draw);
    cuts.push({ slider, draw });
    draw();
  });
}

function showMeasurements() {
  byId("measurements-section").hidden = !data.measurements.length;
  const table = byId("measurements");
  addRow(table, ["Kind", "Label", "Size", "90% interval", "Diameter", ...axes, "Probability"]);
  for (const row of data.measurements) {
    const size = (value) => (row.kind === "porosity" ? `${brief(100 * value)}%` : brief(value));
    const place = (axis) => row[axis] === null ? "" : brief(row[axis]) +
      (row[`${axis}_high`] === null ? "" : ` ± ${Number((row[`${axis}_high`] - row[axis]).toPrecision(2))}`);
    const bound = row.at_least ? "at least " : "";
    addMark(table, [
      row.kind,
      row.label,
      `${bound}${size(row.size)} ${row.unit.replace(/\^2$/, "²").replace(/\^3$/, "³")}`,
      row.size_low === null ? "" : size(row.size_low) + (row.size_high === null ? " or more" : ` to ${size(row.size_high)}`),
      row.diameter === null ? "" : bound + brief(row.diameter),
      ...axes.map(place),
      row.probability === null ? "" : row.probability.toFixed(2),
    ], row.place);
  }
  byId("measurements-note").textContent = (marks.length ? "Click a row to go to it. " : "") + (data.more ? `measurements.csv has ${data.more} more. ` : "") +
    (report.cut?.length ? "The grid or the view cuts the part. All figures are of what the result holds." : "");
}

function showDifferences() {
  byId("differences-section").hidden = !data.differences;
  if (!data.differences) return;
  const table = byId("differences"), count = report.different_pixels ?? 0;
  if (data.differences.length) addRow(table, ["Kind", "Diameter", ...axes]);
  for (const row of data.differences) addMark(table, [row.kind, brief(row.diameter), ...row.centre.slice(0, axes.length).map(brief)], row.place);
  byId("differences-note").textContent = `${count.toLocaleString("en")} pixels differ from the reference. ` +
    (data.differences.length ? "Click a region to go to it. Those one pixel thin are drawn but not listed." : "No region of them is over one pixel thick.");
  if (data.differences.length) add(byId("warnings"), "li", `The part differs from its reference in ${data.differences.length} place${data.differences.length > 1 ? "s" : ""}.`);
}

function plotProfiles(canvas, profiles) {
  const pen = Object.assign(canvas, { width: 720, height: 360, className: "plot" }).getContext("2d");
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

function settings() {
  return {
    Files: report.scan.files, Found: report.scan.found, Assumed: report.scan.assumed, Beam: report.beam,
    ...Object.fromEntries(report.preprocessing.map(({ step, ...figures }) => [`Preprocessing: ${step}`, figures])),
    Levels: report.levels, Given: report.given, Estimated: report.estimates, Settings: report.settings,
    Seed: report.seed, Seconds: report.seconds, Version: report.torchtomo_version,
  };
}

showHeading();
showMeasurements();
showDifferences();
showSettings(settings());
Promise.all([showCuts(), showViews()]).then(() => (document.body.dataset.ready = "yes"));
