"use strict";
// Labels reach the page only as text nodes, never as markup.
const LINES = 15;
const INFINITE = new Map([["inf", Infinity], ["-inf", -Infinity]]);
const data = JSON.parse(document.getElementById("data").textContent);
const about = data.about;
const byId = (id) => document.getElementById(id);
const number = (value) => INFINITE.get(value) ?? value;

function records(columns) {
  const lines = columns.row.map(() => ({}));
  for (const [name, values] of Object.entries(columns)) {
    const read = ["name", "gene", "guide", "answer", "target", "caveat", "readout", "unit", "neighbours"].includes(name) ? (value) => value : number;
    values.forEach((value, k) => (lines[k][name] = read(value)));
  }
  return lines;
}

const perturbations = records(data.perturbations);
const byRow = new Map(perturbations.map((line) => [line.row, line]));
const guides = records(data.guides);
const hits = records(data.hits).filter((line) => byRow.has(line.row));
for (const line of hits) Object.assign(line, { name: byRow.get(line.row).name, by_guide: null, position: line.gene, gene: data.genes.name[line.gene] });
const readouts = records(data.readouts).filter((line) => byRow.has(line.row));
for (const line of readouts) line.name = byRow.get(line.row).name;
hits.sort((a, b) => b.evidence - a.evidence);

function add(parent, tag, text = "", className = "") {
  const element = parent.appendChild(document.createElement(tag));
  Object.assign(element, { textContent: text, className });
  return element;
}

const signed = (text) => text.replace("-", "−").replace("Infinity", "∞");
const whole = (value) => value.toLocaleString("en");
const fixed = (value) => (Math.abs(value) < 0.0005 ? "0" : signed(value.toFixed(Math.abs(value) < 0.005 ? 3 : 2)));
const percent = (value) => signed(`${Math.round(100 * value)}%`);
const small = (value) => (value >= 0.001 ? value.toFixed(3) : "<0.001");
// Where targets rise, as under CRISPRa, a negative knock-down is shown as the fold by which they do.
const fold = (value) => signed(`${(1 - value).toFixed(1)}×`);
const within = `with its ${about.confidence} confidence interval`;

// Each column's heading and help; how it shows a number, unless it holds text; and the ends of its interval.
const COLUMNS = {
  name: { heading: "Perturbation", help: "What the cells were given." },
  gene: { heading: "Gene", help: "The gene whose expression was measured." },
  guide: { heading: "Guide", help: "One of the guides against this target." },
  active: { heading: "Active", help: "Whether it moved at least one gene.", format: (value) => (value ? "yes" : "no") },
  has_phenotype: { heading: "Phenotype", help: "Whether it moved a gene other than its own target.", format: (value) => (value ? "yes" : "no") },
  cluster: { heading: "Cluster", help: "Perturbations with one number act alike. Only those with a phenotype have one.", format: String, isMinor: true },
  readout: { heading: "Readout", help: "The gene set, protein, score or cell state." },
  change: { heading: "Change", help: `The measured change, ${within}.`, format: fixed, ends: ["change_lower", "change_upper"] },
  unit: { heading: "Unit", help: "Standard deviations are those among control cells. A share of 0.10 is ten more cells in a hundred." },
  caveat: { heading: "Caveat", help: "The one guide or replicate that the hit rests on, or the column whose uneven mix explains it." },
  n_cells: { heading: "Cells", help: "How many cells were used.", format: whole, isMinor: true },
  n_hits: { heading: "Hits", help: "How many genes it moved, its own target included.", format: whole },
  knockdown: about.activates
    ? { heading: "Activation", help: `How many times the target's expression rose, ${within}.`, format: fold, ends: ["knockdown_upper", "knockdown_lower"] }
    : { heading: "Knock-down", help: `The share of the target's expression that was lost, ${within}.`, format: percent, ends: ["knockdown_lower", "knockdown_upper"] },
  qvalue: { heading: "q-value", help: "The share of false ones among the perturbations that are at least as clearly active.", format: small, isMinor: true },
  screen_qvalue: { heading: "q-value", help: "The share of false ones among the screen's hits that are at least as clear.", format: small },
  size: {
    heading: about.size,
    help: `The estimated change, ${within}.${about.size === "effect" ? "" : " −1 is half the expression of the controls, and 1 twice as much."}`,
    format: fixed,
    ends: ["size_lower", "size_upper"],
  },
  answer: { heading: "Answer", help: "Down or up for a hit. Unchanged if a change that matters is ruled out, and open if it is not." },
  detectable: { heading: "Detectable", help: "The smallest fall that would have been found four times in five, in the same unit as the change. ∞: not even a total loss.", format: fixed, isMinor: true },
  by_guide: { heading: "By guide", help: "The measured change in the cells of each guide. Click for their names and intervals.", format: (lines) => lines.map((line) => shown(line, "size")).join(", "), isUnsorted: true },
  agreement: { heading: "Agreement", help: "Near 1 for a guide that does what the others against its target do, and near 0 for one that does not.", format: fixed },
  relative_strength: { heading: "Relative strength", help: "The size of its effects, where those of the others against its target are 1.", format: fixed, isMinor: true },
};

const OF_READOUTS = ["readout", "change", "unit", "screen_qvalue", "caveat"];

function shown(line, name) {
  const { format } = COLUMNS[name];
  return line[name] === null ? "–" : format ? format(line[name]) : line[name];
}

function interval(line, name) {
  const { format, ends } = COLUMNS[name];
  return ends && line[name] !== null && line[ends[0]] !== null ? ` (${format(line[ends[0]])} to ${format(line[ends[1]])})` : "";
}

function drawGuides(cell, hit) {
  const details = add(cell, "details", "", "guides");
  add(details, "summary", shown(hit, "by_guide"));
  for (const line of hit.by_guide) add(details, "div", `${line.guide}, ${whole(line.n_cells)} cells: ${shown(line, "size")}${interval(line, "size")}`);
}

function drawTable(parent, lines, names, searchHint) {
  parent.replaceChildren();
  if (!lines.length) return add(parent, "p", "None.", "note");
  names = names.filter((name) => lines.some((line) => line[name] !== null));
  const search = Object.assign(add(parent, "input"), { type: "search", placeholder: searchHint, ariaLabel: searchHint });
  search.hidden = lines.length <= LINES && parent.closest("dialog") !== null;
  const table = add(add(parent, "div", "", "scroll"), "table");
  const head = add(add(table, "thead"), "tr");
  const body = add(table, "tbody");
  const footer = add(parent, "p");
  const count = add(footer, "span", "", "count");
  const more = add(footer, "button", "Show more");
  const help = add(parent, "details", "", "help");
  add(help, "summary", "What the columns mean");
  const meanings = add(help, "dl");
  const texts = names.filter((name) => !COLUMNS[name].format);
  const kind = (name) => (texts.includes(name) ? "text" : COLUMNS[name].isMinor ? "minor" : "");
  let ordered = lines;
  let most = LINES;

  function fill() {
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const found = ordered.filter((line) => words.every((word) => texts.some((name) => line[name]?.toLowerCase().includes(word))));
    body.replaceChildren();
    for (const line of found.slice(0, most)) {
      const row = add(body, "tr", "", (line.screen_qvalue > about.fdr && !line.answer) || line.caveat ? "weak" : "");
      for (const name of names) {
        const open = { name: () => showPerturbation(line.row), gene: () => showGene(line.gene, line.position) }[name];
        const hasGuides = name === "by_guide" && line.by_guide !== null;
        const cell = add(row, "td", open || hasGuides ? "" : shown(line, name), kind(name));
        if (hasGuides) drawGuides(cell, line);
        if (open) add(cell, "button", line[name]).onclick = open;
        if (interval(line, name)) add(cell, "span", interval(line, name));
      }
    }
    count.textContent = `${whole(Math.min(most, found.length))} of ${whole(found.length)} `;
    more.hidden = found.length <= most;
  }

  function sortBy(name, heading) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of head.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = texts.includes(name) ? new Intl.Collator("en", { numeric: true }).compare : (a, b) => a - b;
    const way = name === "knockdown" && about.activates ? -sign : sign;
    ordered = [...lines].sort((a, b) => (a[name] === null) - (b[name] === null) || way * compare(a[name], b[name]));
    fill();
  }

  for (const name of names) {
    const heading = Object.assign(add(head, "th", "", kind(name)), { title: COLUMNS[name].help });
    add(heading, COLUMNS[name].isUnsorted ? "span" : "button", COLUMNS[name].heading);
    if (!COLUMNS[name].isUnsorted) heading.onclick = () => sortBy(name, heading);
    add(meanings, "dt", COLUMNS[name].heading);
    add(meanings, "dd", COLUMNS[name].help);
  }
  search.oninput = fill;
  more.onclick = () => {
    most += 100;
    fill();
  };
  fill();
}

drawTable(byId("perturbations"), perturbations, ["name", "active", "has_phenotype", "cluster", "n_hits", "knockdown", "n_cells", "qvalue"], "Search perturbations");
drawTable(byId("hits"), hits, ["name", "gene", "size", "screen_qvalue", "caveat"], "Search perturbations and genes");
if (byId("readouts")) drawTable(byId("readouts"), readouts, ["name", ...OF_READOUTS], "Search perturbations and readouts");
