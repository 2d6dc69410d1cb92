"use strict";
// The page's data, and its address. Labels reach the page only as text nodes, never as markup.
const INFINITE = new Map([["inf", Infinity], ["-inf", -Infinity]]);
const TEXTS = ["name", "gene", "guide", "control", "answer", "target", "caveat", "doubt", "readout", "unit", "neighbours"];
const data = JSON.parse(document.getElementById("data").textContent);
const about = data.about;
const byId = (id) => document.getElementById(id);
const number = (value) => INFINITE.get(value) ?? value;

// Turns a table that is given by column into a list of lines.
function records(columns) {
  const lines = Object.values(columns)[0].map(() => ({}));
  for (const [name, values] of Object.entries(columns)) {
    const read = TEXTS.includes(name) ? (value) => value : number;
    values.forEach((value, k) => (lines[k][name] = read(value)));
  }
  return lines;
}

const perturbations = records(data.perturbations);
const byRow = new Map(perturbations.map((line) => [line.row, line]));

// Returns the lines of a table whose perturbation is on the page, each with that one's name and doubts.
function ofPerturbations(columns) {
  const lines = records(columns).filter((line) => byRow.has(line.row));
  for (const line of lines) [line.name, line.doubt] = [byRow.get(line.row).name, byRow.get(line.row).doubt];
  return lines;
}

const [guides, controls] = [records(data.guides), records(data.controls)];
const [hits, readouts, listed] = [data.hits, data.readouts, data.pairs].map(ofPerturbations);
for (const line of hits) [line.by_guide, line.position, line.gene] = [null, line.gene, data.genes.name[line.gene]];
hits.sort((a, b) => b.evidence - a.evidence);
const isPossible = (line) => line.passes === false || Boolean(line.caveat);

// Every name of every gene, in lower case, with the gene's position. The name that the page shows wins.
const genePositions = new Map();
for (const names of [...data.genes.aliases, data.genes.name]) {
  for (let k = names.length - 1; k >= 0; k--) if (names[k]) genePositions.set(names[k].toLowerCase(), k);
}
const exactPositions = new Map(data.genes.name.map((name, k) => [name, k]).reverse());
const findGene = (name) => exactPositions.get(name) ?? genePositions.get(name.toLowerCase()) ?? -1;

function add(parent, tag, text = "", className = "") {
  const element = parent.appendChild(document.createElement(tag));
  Object.assign(element, { textContent: text, className });
  return element;
}

// The part of the address after "#" holds the open view and each table's search, as in #gene=STAT1&hits=JAK2.
const VIEWS = ["perturbation", "gene", "control", "at"];
const address = () => new URLSearchParams(location.hash.includes("=") ? location.hash.slice(1) : "");

function changedAddress(changes) {
  const own = address();
  for (const [name, value] of Object.entries(changes)) value ? own.set(name, value) : own.delete(name);
  return `#${own}`;
}

const NO_VIEW = Object.fromEntries(VIEWS.map((name) => [name, ""]));
const addLink = (parent, text, view) => Object.assign(add(parent, "a", text), { href: `#${new URLSearchParams(view)}` });
// Two genes of one name are told apart by their positions.
const geneView = (name, position) => (position === undefined || findGene(name) === position ? { gene: name } : { gene: name, at: `${position}` });
