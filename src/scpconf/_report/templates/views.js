// The views of one perturbation and of one gene.
const [BLUE, RED, PALE, BAND] = ["#0072b2", "#d55e00", "#bbbbbb", "#bfe0f5"];
const WIDTH = 360;
const MOST_INTERVALS = 14;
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

// A picture with an axis of effect sizes that spans zero and the finite `values`. An infinite one runs to the edge.
function chart(caption, bottom, left, values) {
  const figure = add(byId("view-chart"), "figure");
  const svg = shape(figure, "svg", { viewBox: `0 0 ${WIDTH} ${bottom + 36}`, role: "img", "aria-label": caption });
  add(figure, "figcaption", caption);
  const finite = values.filter(Number.isFinite);
  let [low, high] = [Math.min, Math.max].map((end) => finite.reduce((a, b) => end(a, b), 0));
  const margin = 0.1 * (high - low || 1);
  [low, high] = [low - margin, high + margin];
  const x = (value) => left + ((WIDTH - 8 - left) * (Math.min(Math.max(value, low), high) - low)) / (high - low);
  shape(svg, "path", { d: `M${x(0)} 4V${bottom}M${x(low)} ${bottom}H${x(high)}`, stroke: "#999" });
  for (const tick of ticks(low, high)) shape(svg, "text", { x: x(tick), y: bottom + 14, "text-anchor": "middle" }, signed(`${tick}`));
  shape(svg, "text", { x: (left + WIDTH) / 2, y: bottom + 31, "text-anchor": "middle" }, about.size);
  return [svg, x];
}

function drawVolcano(row, lines) {
  const flat = data.clouds.points[row];
  const cloud = Array.from({ length: flat.length / 2 }, (_, k) => ({ size: flat[2 * k] / 100, evidence: flat[2 * k + 1] / 100 }));
  const drawn = lines.filter((line) => Number.isFinite(line.size) && line.evidence !== null);
  const all = [...cloud, ...drawn];
  if (!all.length) return;
  const kind = isListed ? "listed genes" : "genes";
  const others = data.clouds.is_sample ? `the others among a sample of ${whole(data.clouds.n_genes)} ${kind}` : `the other ${kind}`;
  const [svg, x] = chart(`Hits are in colour. Grey points are ${others}.`, 240, 42, all.map((line) => line.size));
  const top = 1.08 * all.reduce((most, line) => Math.max(most, line.evidence), 2);
  const y = (value) => 236 - (228 * value) / top;
  for (const tick of ticks(0, top)) shape(svg, "text", { x: 38, y: y(tick) + 4, "text-anchor": "end" }, `${tick}`);
  shape(svg, "text", { transform: "translate(10 120) rotate(-90)", "text-anchor": "middle" }, "Evidence (−log10 p)");
  for (const line of all) {
    const point = shape(svg, "circle", { cx: x(line.size), cy: y(line.evidence), r: 2.2, fill: line.gene ? colourOf(line) : PALE });
    if (line.gene) shape(point, "title", {}, line.gene);
  }
  const named = [];
  for (const line of drawn.slice(0, 10)) {
    const [across, up, side] = [x(line.size), y(line.evidence), x(line.size) < WIDTH - 120 ? 1 : -1];
    if (named.some(([a, u]) => Math.abs(a - across) < 8 * line.gene.length + 20 && Math.abs(u - up) < 11)) continue;
    named.push([across, up]);
    shape(svg, "text", { x: across + 5 * side, y: up + 4, "text-anchor": side > 0 ? "start" : "end" }, short(line.gene, LONGEST_NAME));
  }
}

// The clearest lines with their confidence intervals, and behind each, if asked for, its null band.
function drawIntervals(lines, label, caption, hasBands) {
  const drawn = lines.filter((line) => line.size !== null).slice(0, MOST_INTERVALS).sort((a, b) => a.size - b.size);
  if (!drawn.length) return;
  const ends = (line) => [line.size, line.size_lower, line.size_upper, ...(hasBands ? [line.band_lower, line.band_upper] : [])];
  const [svg, x] = chart(caption, 17 * drawn.length + 6, 124, drawn.flatMap(ends));
  drawn.forEach((line, k) => {
    const y = 17 * k + 12;
    const stretch = (from, to, stroke, width) => shape(svg, "path", { d: `M${x(from)} ${y}H${x(to)}`, stroke, "stroke-width": width });
    if (hasBands && line.band_lower !== null) stretch(line.band_lower, line.band_upper, BAND, 13).setAttribute("stroke-opacity", 0.7);
    if (line.size_lower !== null) stretch(line.size_lower, line.size_upper, colourOf(line), 1.5);
    shape(svg, "circle", { cx: x(line.size), cy: y, r: 3, fill: colourOf(line) });
    shape(svg, "text", { x: 120, y: y + 4, "text-anchor": "end" }, short(line[label], LONGEST_NAME));
  });
}

function openView(name, facts, lines, label, ownGuides) {
  byId("view-name").textContent = name;
  byId("view-facts").textContent = facts.join(" ");
  byId("view-chart").replaceChildren();
  byId("view-neighbours").replaceChildren();
  byId("view-readouts-part").hidden = byId("view-others-part").hidden = true;
  byId("view-guides-part").hidden = !ownGuides.length;
  byId("view-hits-part").hidden = !lines.length;
  drawTable(byId("view-guides"), ownGuides, ["guide", "n_cells", "knockdown", "n_hits", "agreement", "relative_strength"], "Search guides");
  drawTable(byId("view-hits"), lines, [label, "size", "by_guide", "screen_qvalue", "caveat"], "Search");
  if (!byId("view").open) byId("view").showModal();
  byId("view").scrollTop = 0;
}

const ofMore = (lines, total) => (lines.length < total ? [`This page holds ${whole(lines.length)} of them; hits.csv has all.`] : []);
const INTERVALS = `with ${about.confidence} confidence intervals`;

function nameNeighbours(line) {
  if (line.cluster === null) return;
  const [place, near] = [byId("view-neighbours"), line.neighbours.filter((row) => byRow.has(row))];
  const nOthers = perturbations.filter((other) => other.cluster === line.cluster).length - 1;
  place.append(nOthers ? `It is in cluster ${line.cluster}, with ${whole(nOthers)} more.` : `It is alone in cluster ${line.cluster}.`);
  if (near.length) place.append(" Most like it:");
  for (const row of near) {
    place.append(" ");
    add(place, "button", byRow.get(row).name, "gene").onclick = () => showPerturbation(row);
  }
}

function showPerturbation(row) {
  const line = byRow.get(row);
  const own = (lines) => lines.filter((other) => other.row === row);
  const lines = own(hits);
  const facts = [line.active ? "It is active." : "It was not shown to be active."];
  if (line.n_cells !== null) facts.push(`It has ${whole(line.n_cells)} cells.`);
  if (line.knockdown !== null) facts.push(`${COLUMNS.knockdown.heading} of ${line.target}: ${shown(line, "knockdown")}${interval(line, "knockdown")}.`);
  openView(line.name, [...facts, `Hits: ${whole(line.n_hits)}.`, ...ofMore(lines, line.n_hits)], lines, "gene", own(guides));
  byId("view-readouts-part").hidden = !byId("readouts");
  drawTable(byId("view-readouts"), own(readouts), OF_READOUTS, "Search readouts");
  drawOthers(data.genes.name.flatMap((_, k) => (data.genes.is_tested[k] ? [[row, k]] : [])), "gene", lines.length < line.n_hits);
  nameNeighbours(line);
  drawVolcano(row, lines);
  drawIntervals(lines, "gene", `The clearest hits, ${INTERVALS}.`, false);
}

function showGene(name, position = findGene(name)) {
  const genes = data.genes;
  const empty = position < 0 && genes.without_counts.find((other) => other.toLowerCase() === name.toLowerCase());
  if (empty) return openView(empty, ["This gene could not be tested: no cell has a count of it."], [], "name", []);
  if (position < 0) return openView(name, ["This gene was not measured: the screen has no gene of that name. Nothing can be said of it."], [], "name", []);
  const lines = hits.filter((line) => line.position === position);
  const [n, lower, upper] = [genes.n_hits[position], number(genes.band_lower[position]), number(genes.band_upper[position])];
  const facts = [n ? `Perturbations that move it: ${whole(n)}.` : "No perturbation was found to move it."];
  if (!genes.is_tested[position]) facts[0] = "This gene could not be tested: it does not vary, or some of its values are missing.";
  else if (upper === Infinity) facts.push("Too few perturbations leave it alone to tell its null band.");
  else if (lower !== null) {
    const who = `A harmless perturbation${genes.band_cells === null ? "" : ` of ${whole(genes.band_cells)} cells`}`;
    facts.push(`${who} mostly shows a ${about.size === "effect" ? "change" : about.size} from ${fixed(lower)} to ${fixed(upper)}: that is its null band.`);
  }
  openView(genes.name[position], [...facts, ...ofMore(lines, n)], lines, "name", []);
  if (genes.is_tested[position]) drawOthers(perturbations.map((line) => [line.row, position]), "name", lines.length < n);
  drawIntervals(lines, "name", `The clearest perturbations, ${INTERVALS}. Shaded: the null band, for as many cells as each has.`, true);
}

function findGene(name) {
  const exact = data.genes.name.indexOf(name);
  return exact >= 0 ? exact : data.genes.name.findIndex((other) => other.toLowerCase() === name.toLowerCase());
}

byId("gene-form").onsubmit = (event) => {
  event.preventDefault();
  showGene(byId("gene").value.trim());
};
byId("gene").oninput = () => {
  const start = byId("gene").value.toLowerCase();
  const names = data.genes.name.filter((name) => name.toLowerCase().startsWith(start)).slice(0, 20);
  byId("gene-names").replaceChildren(...names.map((name) => new Option(name)));
};
for (const button of document.querySelectorAll("button.gene")) button.onclick = () => showGene(button.textContent);
