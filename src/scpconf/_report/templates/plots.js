// The plots of the views, and saving any plot. Each carries its own title, key and style, so that it stands alone.
const [BLUE, RED, PALE, BAND, INK] = ["#0072b2", "#d55e00", "#bbbbbb", "#bfe0f5", "#222222"];
const [WIDTH, TOP, LETTER] = [360, 40, 6.8]; // in pixels: of a plot, of the room for its title and key, and of a wide letter
const [MOST_INTERVALS, MOST_LABELS, PNG_SCALE] = [14, 10, 4];
const LONGEST_NAME = 16; // an Ensembl identifier has 15 characters
const colourOf = (line) => (line.size < 0 ? BLUE : RED);
const short = (name, most) => (name.length > most ? `${name.slice(0, most - 1)}…` : name);

function shape(parent, tag, attributes, text = "") {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function ticks(low, high) {
  const rough = (high - low) / 5;
  const step = [1, 2, 5, 10].map((k) => k * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => Number(((first + k) * step).toPrecision(3)));
}

function download(blob, name) {
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

async function save(svg, name, format) {
  const { width, height } = svg.viewBox.baseVal;
  const copy = svg.cloneNode(true);
  for (const [side, size] of Object.entries({ width, height })) copy.setAttribute(side, size);
  const text = new XMLSerializer().serializeToString(copy);
  if (format === "SVG") return download(new Blob([text], { type: "image/svg+xml" }), `${name}.svg`);
  const image = Object.assign(new Image(), { src: `data:image/svg+xml;charset=utf-8,${encodeURIComponent(text)}` });
  await image.decode();
  const canvas = Object.assign(document.createElement("canvas"), { width: PNG_SCALE * width, height: PNG_SCALE * height });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  canvas.toBlob((blob) => download(blob, `${name}.png`));
}

function offerToSave(figure, name) {
  figure.querySelector("figcaption").append(" ");
  const place = add(figure.querySelector("figcaption"), "span", "Save as", "on-screen");
  for (const format of ["SVG", "PNG"]) {
    place.append(" ");
    add(place, "button", format, "save").onclick = () => save(figure.querySelector("svg"), name.replace(/[^\p{L}\p{N}.-]+/gu, "_"), format);
  }
}

// A picture with an axis of effect sizes that spans zero and the finite `values`. An infinite one runs to the edge.
function chart({ title, key, caption, height, left, values, warning }) {
  const [figure, bottom] = [add(byId("view-chart"), "figure"), TOP + height];
  const whole = bottom + 36 + (warning ? 14 : 0);
  const style = { "font-family": "system-ui, sans-serif", "font-size": 11, fill: INK };
  const svg = shape(figure, "svg", { viewBox: `0 0 ${WIDTH} ${whole}`, role: "img", "aria-label": title, ...style });
  shape(svg, "rect", { width: WIDTH, height: whole, fill: "white" });
  shape(svg, "text", { x: 2, y: 13, "font-size": 13, "font-weight": "bold" }, short(title, 44));
  const keys = shape(svg, "text", { x: 2, y: 29 });
  key.forEach(([words, colour], k) => shape(keys, "tspan", { fill: colour, dx: k ? 10 : 0 }, words));
  if (warning) shape(svg, "text", { x: 2, y: whole - 3, fill: "#b3261e" }, warning);
  add(figure, "figcaption", caption);
  offerToSave(figure, title);
  const finite = values.filter(Number.isFinite);
  let [low, high] = [Math.min, Math.max].map((end) => finite.reduce((a, b) => end(a, b), 0));
  const margin = 0.1 * (high - low || 1);
  [low, high] = [low - margin, high + margin];
  const x = (value) => left + ((WIDTH - 8 - left) * (Math.min(Math.max(value, low), high) - low)) / (high - low);
  shape(svg, "path", { d: `M${x(0)} ${TOP}V${bottom}M${x(low)} ${bottom}H${x(high)}`, stroke: "#999" });
  for (const tick of ticks(low, high)) shape(svg, "text", { x: x(tick), y: bottom + 14, "text-anchor": "middle" }, signed(`${tick}`));
  shape(svg, "text", { x: (left + WIDTH) / 2, y: bottom + 31, "text-anchor": "middle" }, about.size);
  return [svg, x];
}

// A possible hit is drawn as a ring.
function dot(svg, line, cx, cy, r) {
  const fill = isPossible(line) ? "white" : colourOf(line);
  return shape(svg, "circle", { cx, cy, r, fill, stroke: colourOf(line), "stroke-width": 0.8 });
}

const keyOf = (lines) => [["● lowered", BLUE], ["● raised", RED], ...(lines.some(isPossible) ? [["○ possible hit", INK]] : [])];

// Names points, the first ones first, each beside its point where it covers no other name and no hit.
function nameSome(svg, points, left) {
  const taken = points.map(([x, y]) => [x - 2, y - 2, x + 2, y + 2]);
  const isFree = (box) => box[0] > left && box[2] < WIDTH && taken.every((other) => box[2] < other[0] || box[0] > other[2] || box[3] < other[1] || box[1] > other[3]);
  for (const [x, y, name] of points.slice(0, MOST_LABELS)) {
    const length = LETTER * 1.1 * name.length;
    const box = [x + 5, x - 5 - length].map((start) => [start, y - 6, start + length, y + 6]).find(isFree);
    if (!box) continue;
    taken.push(box);
    shape(svg, "text", { x: box[0] > x ? box[0] : box[2], y: y + 4, "text-anchor": box[0] > x ? "start" : "end" }, name);
  }
}

function drawVolcano(name, flat, lines, warning = about.warning) {
  const cloud = Array.from({ length: flat.length / 2 }, (_, k) => ({ size: flat[2 * k] / 100, evidence: flat[2 * k + 1] / 100 }));
  const drawn = lines.filter((line) => Number.isFinite(line.size) && line.evidence !== null);
  const all = [...cloud, ...drawn];
  if (!all.length) return;
  const kind = isListed ? "listed genes" : "genes";
  const others = data.clouds.is_sample ? `a sample of the other ${kind}, with the clearest among them` : `the other ${kind}`;
  const [caption, key] = [cloud.length ? `Grey points are ${others}.` : "", [...keyOf(drawn), ...(cloud.length ? [["● others", "#888888"]] : [])]];
  const [svg, x] = chart({ title: `Effects of ${name}`, key, caption, height: 236, left: 42, values: all.map((line) => line.size), warning });
  const top = 1.08 * all.reduce((most, line) => Math.max(most, line.evidence), 2);
  const y = (value) => TOP + 232 - (228 * value) / top;
  for (const tick of ticks(0, top)) shape(svg, "text", { x: 38, y: y(tick) + 4, "text-anchor": "end" }, `${tick}`);
  shape(svg, "text", { transform: `translate(10 ${TOP + 118}) rotate(-90)`, "text-anchor": "middle" }, "Evidence (−log10 p)");
  for (const line of cloud) shape(svg, "circle", { cx: x(line.size), cy: y(line.evidence), r: 2.2, fill: PALE });
  for (const line of drawn) shape(dot(svg, line, x(line.size), y(line.evidence), 2), "title", {}, line.gene);
  nameSome(svg, drawn.map((line) => [x(line.size), y(line.evidence), short(line.gene, LONGEST_NAME)]), 42);
}

// The clearest lines with their confidence intervals, and behind each, if asked for, its null band.
function drawIntervals(title, lines, label, hasBands, warning = about.warning) {
  const drawn = lines.filter((line) => line.size !== null).slice(0, MOST_INTERVALS).sort((a, b) => a.size - b.size);
  if (!drawn.length) return;
  hasBands &&= drawn.some((line) => line.band_lower !== null);
  const ends = (line) => [line.size, line.size_lower, line.size_upper, ...(hasBands ? [line.band_lower, line.band_upper] : [])];
  const some = drawn.length < lines.length ? `The ${drawn.length} clearest of ${whole(lines.length)}. ` : "";
  const caption = `${some}Lines are ${about.confidence} confidence intervals.${hasBands ? " A null band is for as many cells as its perturbation has." : ""}`;
  const key = [...keyOf(drawn), ...(hasBands ? [["■ null band", "#56a0d0"]] : [])];
  const most = label === "name" ? 22 : LONGEST_NAME;
  const left = 10 + LETTER * Math.max(...drawn.map((line) => short(line[label], most).length));
  const [svg, x] = chart({ title, key, caption, height: 17 * drawn.length + 6, left, values: drawn.flatMap(ends), warning });
  drawn.forEach((line, k) => {
    const y = TOP + 17 * k + 10;
    const stretch = (from, to, stroke, width) => shape(svg, "path", { d: `M${x(from)} ${y}H${x(to)}`, stroke, "stroke-width": width });
    if (hasBands && line.band_lower !== null) stretch(line.band_lower, line.band_upper, BAND, 13).setAttribute("stroke-opacity", 0.7);
    if (line.size_lower !== null) stretch(line.size_lower, line.size_upper, colourOf(line), 1.5);
    dot(svg, line, x(line.size), y, 3);
    shape(svg, "text", { x: left - 4, y: y + 4, "text-anchor": "end" }, short(line[label], most));
  });
}
