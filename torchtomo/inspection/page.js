// Fills the report of an inspection from its data.

const { record } = data, { defects, summary } = record;
const unit = record.unit ? ` ${record.unit}` : "";
const listeners = []; // each redraws what depends on the chosen defect
let chosen = -1;

const short = (value) => (typeof value === "number" ? String(Number(value.toPrecision(3))) : value === "inf" ? "∞" : "");
const length = (value) => short(value) && short(value) + unit;
const percent = (value) => (typeof value === "number" ? `${short(100 * value)}%` : short(value));
const rgb = (colour) => `rgb(${colour})`;

function choose(index) {
  chosen = index;
  highlight(byId("defects").rows[index + 1]);
  byId("clear").checked = true;
  for (const listener of listeners) listener();
  byId("pictures").scrollIntoView({ block: "nearest" });
}

function showHeading() {
  document.title = byId("title").textContent = record.source.name ?? "Inspection";
  Object.assign(byId("outcome"), { textContent: record.outcome ?? "no limits given", className: record.outcome ?? "" });
  if (record.checks.length) addRow(byId("checks"), ["", "Limit", "Allowed", "Found", ""]);
  for (const check of record.checks) {
    const shown = check.limit === "porosity" ? percent : length;
    const name = check.limit.replace("_", " ") + (check.region === null ? "" : ` in ${check.region}`);
    const line = addRow(byId("checks"), [check.outcome, name, shown(check.allowed), shown(check.found), check.reason]);
    line.firstChild.className = check.outcome;
    for (const cell of [...line.cells].slice(2, 4)) cell.style.whiteSpace = "nowrap";
  }
  Object.assign(byId("verdict"), { textContent: `The measurement ${record.verdict === "failed" ? "" : "is "}${record.verdict}.`, className: record.verdict });
  const { n_views, n_rows, n_bins } = record.beam;
  byId("summary").textContent = `${n_views} views of ${n_rows} × ${n_bins}, with pixels of ${length(record.pixel_size)} at the part.`;
  const said = record.checks.map((check) => check.reason);
  for (const sentence of new Set([...record.outcome_reasons, ...record.reasons, ...record.warnings])) {
    if (!said.includes(sentence)) add(byId("warnings"), "li", sentence);
  }
}

function showDefects() {
  if (defects.length) addRow(byId("defects"), ["", "Kind", "Diameter", "90% interval", "x", "y", "z", "Depth", "Probability"]);
  defects.forEach((row, index) => {
    const sizes = [length(row.diameter), `${short(row.diameter_low)} to ${short(row.diameter_high)}`];
    const cells = [index + 1, row.kind, ...sizes, ...[row.x, row.y, row.z].map(brief), length(row.depth), row.probability.toFixed(2)];
    addRow(byId("defects"), cells, () => choose(index));
  });
  const findable = length(summary.findable_pore);
  byId("defects-note").textContent = record.verdict === "failed" && !defects.length ? "None could be measured." :
    (defects.length ? "Click a row to see it. Places are the model's coordinates. " : "None was found. ") +
    (data.more ? `defects.csv has ${data.more} more. ` : "") + `The porosity is ${percent(record.porosity)}. ` +
    (findable ? `In half of the part these views would show a pore of ${findable}.` : "");
}

async function showViews() {
  const { views } = data, [, rows, bins] = views.shape, side = views.close_up_side;
  const layers = { measured: await unpack(views.measured), difference: await unpack(views.difference) };
  const closeUps = await Promise.all(views.close_ups.map(unpack));
  function picture(parent, array, view, height, width) {
    const frame = add(parent, "div", "", { className: "picture", title: `View ${views.numbers[view]}` });
    paint(add(frame, "canvas"), height, width, (row, bin) => Array(3).fill(array[(view * height + row) * width + bin]));
    return frame;
  }
  function draw() {
    const layer = byId("layer").value;
    for (const id of ["views", "close-ups"]) byId(id).replaceChildren();
    views.places.forEach((places, view) => {
      const frame = picture(byId("views"), layers[layer], view, rows, bins);
      places.forEach(([top, left], index) => {
        addRing(frame, left, top, views.sizes[index][1], views.sizes[index][0], index === chosen, () => choose(index));
      });
      if (chosen >= 0) picture(byId("close-ups"), closeUps[chosen], view, side, side);
    });
    byId("views-note").textContent = "Less material is brighter. " +
      (layer === "measured" ? `Line integrals run from 0 to ${short(views.high)}.` : `Differences run within ±${short(views.reach)}.`) +
      (chosen >= 0 ? ` The small pictures show defect ${chosen + 1} from close, less the model.` : "");
  }
  byId("layer").addEventListener("input", draw);
  listeners.push(draw);
  draw();
}

async function showPart() {
  add(document.head, "script", new TextDecoder().decode(await unpack(data.plotly)));
  const arrays = {};
  for (const [name, text] of Object.entries(data.arrays)) arrays[name] = new Float32Array((await unpack(text)).buffer);
  const thirds = (array) => [0, 1, 2].map((axis) => array.subarray((axis * array.length) / 3, ((axis + 1) * array.length) / 3));
  const [x, y, z] = thirds(arrays.vertices), corners = thirds(new Uint32Array((await unpack(data.faces)).buffer));
  const safeUnit = unit.replace(/[<>&%]/g, ""); // Plotly reads a few tags in its labels
  const hover = (value) => `${value}<br>at %{x:.4~g}, %{y:.4~g}, %{z:.4~g}<extra></extra>`;
  const colourbar = { title: { text: safeUnit }, thickness: 14, len: 0.8 };
  const diverging = data.colours.map((colour, index) => [index / (data.colours.length - 1), rgb(colour)]);
  const colourings = {
    deviation: ["deviation", { colorscale: diverging, cmin: -data.reach, cmax: data.reach }, "Red lies outside the model, and blue inside."],
    uncertainty: ["uncertainty of the deviation", { colorscale: "Viridis", cmin: 0, cmax: data.reach / 2 }, "One standard deviation."],
    wall: ["wall thickness", { colorscale: "Viridis" }, ""],
    findable: ["smallest pore to be found", {}, "Red points are where no pore could be found."],
  };
  for (const [value, [text]] of Object.entries(colourings)) add(byId("colouring"), "option", text, { value });

  function surface(isKept, style) {
    const kept = corners[0].map((_, face) => face).filter((face) => isKept(corners.map((corner) => corner[face])));
    const [i, j, k] = corners.map((corner) => kept.map((face) => corner[face]));
    const lighting = { ambient: 0.6, diffuse: 0.55, specular: 0.05, fresnel: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };
    return kept.length ? [{ type: "mesh3d", x, y, z, i, j, k, flatshading: true, lighting, ...style }] : [];
  }

  function inside(isKept, marker, label) {
    const keep = (array) => array.filter((_, index) => isKept(arrays.findable[index])), [x, y, z] = thirds(arrays.points).map(keep);
    return { type: "scatter3d", mode: "markers", x, y, z, marker: { size: 2.5, color: keep(arrays.findable), ...marker }, hovertemplate: hover(label) };
  }

  function traces(name, opacity) {
    const plain = { color: rgb(data.unseen), opacity, hoverinfo: "skip" };
    if (name === "findable") {
      const scale = { colorscale: "Viridis", colorbar: colourbar };
      return [inside(Number.isFinite, scale, "%{marker.color:.3~g}"), inside((value) => !Number.isFinite(value), { color: "red" }, "blind")];
    }
    const values = arrays[name], isKnown = (face) => record.verdict !== "failed" && face.every((vertex) => arrays.seen[vertex] && Number.isFinite(values[vertex]));
    const intensity = values.map((value) => (Number.isFinite(value) ? value : 0));
    const style = { intensity, opacity, colorbar: colourbar, ...colourings[name][1], hovertemplate: hover("%{intensity:.3~g}") };
    return [...surface(isKnown, style), ...surface((face) => !isKnown(face), plain)];
  }

  function draw() {
    const name = byId("colouring").value, column = (key) => defects.map((row) => row[key]);
    const each = (ifChosen, otherwise) => defects.map((_, index) => (index === chosen ? ifChosen : otherwise));
    const markers = {
      type: "scatter3d", name: "defects", mode: "markers+text", x: column("x"), y: column("y"), z: column("z"), text: defects.map((_, index) => String(index + 1)),
      marker: { size: each(22, 12), color: each("#ff2bd6", "#0090c0"), opacity: 1 }, textfont: { size: 14, color: "black" }, hovertemplate: hover("defect %{text}"),
    };
    const breaches = record.checks.filter((check) => check.outcome !== "pass" && check.where && !(check.outcome === "fail" && check.limit === "pore_diameter"));
    const [x, y, z] = [0, 1, 2].map((axis) => breaches.map((check) => check.where[axis]));
    const places = {
      type: "scatter3d", mode: "markers+text", x, y, z, text: breaches.map((check) => `${check.limit.replace("_", " ")}: ${check.outcome}`),
      textposition: "bottom center", marker: { size: 4, color: "black", symbol: "diamond" }, hovertemplate: hover("%{text}"),
    };
    const axis = (text) => ({ title: { text: record.scale === 1 && safeUnit ? `${text} /${safeUnit}` : text }, showspikes: false });
    const scene = { aspectmode: "data", xaxis: axis("x"), yaxis: axis("y"), zaxis: axis("z"), camera: { eye: { x: 1.3, y: -1.7, z: 1.2 } } };
    const layout = { scene, uirevision: "kept", showlegend: false, margin: { l: 0, r: 0, t: 0, b: 0 } };
    byId("part-note").textContent = `${colourings[name][2]} ` + (name === "findable" || !summary.unseen_surface ? "" : `Slate is not measured: these views do not see ${percent(summary.unseen_surface)} of the surface. `) + "Drag to turn the part.";
    const options = { responsive: true, displaylogo: false, modeBarButtons: [["zoom3d", "pan3d", "orbitRotation", "resetCameraDefault3d", "toImage"]] };
    return Plotly.react("part", [...traces(name, byId("clear").checked ? 0.4 : 1), places, markers], layout, options);
  }
  for (const id of ["colouring", "clear"]) byId(id).addEventListener("input", draw);
  listeners.push(draw);
  byId("clear").checked = defects.some((row) => row.kind === "pore" || row.kind === "inclusion");
  // Plotly sends a click from within its drawing, which must not begin another.
  (await draw()).on("plotly_click", ({ points: [point] }) => {
    if (point.data.name === "defects" && point.pointNumber !== chosen) setTimeout(choose, 0, point.pointNumber);
  });
}

showHeading();
showDefects();
const { name, digest, batch, ...source } = record.source;
source.preprocessing &&= source.preprocessing.map(({ step }) => step);
showSettings({
  ...Object.fromEntries(Object.entries(source).map(([key, value]) => [key[0].toUpperCase() + key.slice(1), value])),
  Pose: record.pose.slice(0, 3).map(brief).join("; "), "Misfit over the noise": record.misfit, Calibration: record.calibration, Version: record.torchtomo_version,
});
Promise.all([showViews(), showPart()]).then(() => (document.body.dataset.ready = "yes"));
