// Tables that can be searched and sorted. Their numbers were rounded once, before they came into the page.
const [LINES, PRINTED_LINES] = [15, 200];
const signed = (text) => text.replace("-", "−").replace("Infinity", "∞");
const whole = (value) => value.toLocaleString("en");
const fixed = (value) => signed(value === 0 || Math.abs(value) < 0.01 ? `${value}` : value.toFixed(2));
const percent = (value) => signed(`${Math.round(100 * value)}%`);
const small = (value) => (value >= 0.001 ? value.toFixed(3) : "<0.001");
const fold = (value) => signed(`${value.toFixed(1)}×`);
const within = `with its ${about.confidence} confidence interval`;
const NO_TARGET = "A dash means that the target is not among the measured genes.";
const OF_TARGET = about.activates ? "activation" : "knockdown";

// Each column's heading and help; how it shows a number, unless it holds text; and the ends of its interval.
const COLUMNS = {
  name: { heading: "Perturbation", help: "What the cells were given.", view: (line) => ({ perturbation: line.name }) },
  gene: { heading: "Gene", help: "The gene whose expression was measured.", view: (line) => geneView(line.gene, line.position) },
  control: { heading: "Control guide", help: "A guide that should do nothing.", view: (line) => ({ control: line.control }) },
  guide: { heading: "Guide", help: "One of the guides against this target." },
  has_phenotype: { heading: "Phenotype", help: "Whether it moved a gene other than its own target, with or without a caveat.", format: (value) => (value ? "yes" : "no") },
  cluster: { heading: "Cluster", help: "Perturbations with one number act alike. Only those with a phenotype have one.", format: String, isMinor: true },
  readout: { heading: "Readout", help: "The gene set, protein, score or cell state." },
  change: { heading: "Change", help: `The measured change, ${within}.`, format: fixed, ends: ["change_lower", "change_upper"] },
  unit: { heading: "Unit", help: "Standard deviations are those among control cells. A share of 0.10 is ten more cells in a hundred." },
  caveat: { heading: "Caveat", help: "The one guide or replicate that the hit rests on, or the column whose uneven mix explains it." },
  doubt: { heading: "Warning", help: "The warnings at the top of the page that touch this perturbation.", isMinor: true },
  n_cells: { heading: "Cells", help: "How many cells were used.", format: whole, isMinor: true },
  n_screen_hits: { heading: "Hits", help: "How many genes it moved, its own target included. The column adds up to the screen's hits.", format: whole },
  n_possible: { heading: "Possible hits", help: "Further genes that pass only within this perturbation, or have a caveat.", format: whole, isMinor: true },
  n_hits: { heading: "Genes moved", help: "How many genes pass when this guide is tested by itself.", format: whole },
  activation: { heading: "Activation", help: `How many times the target's expression rose, ${within}. ${NO_TARGET}`, format: fold, ends: ["activation_lower", "activation_upper"] },
  knockdown: { heading: "Knock-down", help: `The share of the target's expression that was lost, ${within}. ${NO_TARGET}`, format: percent, ends: ["knockdown_lower", "knockdown_upper"] },
  screen_qvalue: { heading: "q-value", help: "The share of false ones among the screen's hits that are at least as clear.", format: small },
  size: {
    heading: about.size,
    help: `The estimated change, ${within}.${about.size === "effect" ? "" : " −1 is half the expression of the controls, and 1 twice as much."}`,
    format: fixed,
    ends: ["size_lower", "size_upper"],
  },
  answer: { heading: "Answer", help: "Down or up if it moved. Unchanged if a change that matters is ruled out, and open if it is not." },
  detectable: { heading: "Detectable", help: "The smallest fall that would have been found four times in five, in the same unit as the change. ∞: not even a total loss.", format: fixed, isMinor: true },
  by_guide: { heading: "By guide", help: "The measured change in the cells of each guide. Click for their names and intervals.", format: (lines) => lines.map((line) => shown(line, "size")).join(", "), isUnsorted: true },
  agreement: { heading: "Agreement", help: "Near 1 for a guide that does what the others against its target do, and near 0 for one that does not.", format: fixed },
  relative_strength: { heading: "Relative strength", help: "The size of its effects, where those of the others against its target are 1.", format: fixed, isMinor: true },
};

const OF_READOUTS = ["readout", "change", "unit", "screen_qvalue", "caveat"];
const isWeak = (line) => isPossible(line) || Boolean(line.doubt);
const has = (line, name) => line[name] !== null && line[name] !== undefined;

function shown(line, name) {
  const { format } = COLUMNS[name];
  return !has(line, name) ? "–" : format ? format(line[name]) : line[name];
}

function interval(line, name) {
  const { format, ends } = COLUMNS[name];
  return ends && has(line, name) && has(line, ends[0]) ? ` (${format(line[ends[0]])} to ${format(line[ends[1]])})` : "";
}

function drawGuides(cell, hit) {
  const details = add(cell, "details", "", "guides");
  add(details, "summary", shown(hit, "by_guide"));
  for (const line of hit.by_guide) add(details, "div", `${line.guide}, ${whole(line.n_cells)} cells: ${shown(line, "size")}${interval(line, "size")}`);
}

// The texts of a line that a search compares with, in lower case. A perturbation also goes by its name without its context.
function searched(line, names) {
  const texts = names.map((name) => line[name]);
  if (names.includes("name")) texts.push(line.name.split(" | ")[0]);
  if (names.includes("gene")) texts.push(...data.genes.aliases.map((aliases) => aliases[line.position]));
  return texts.filter(Boolean).map((text) => text.toLowerCase());
}

// Returns the lines that hold every word of the query. Those in which the words are whole names come first, or alone.
function search(lines, names, query, isExact) {
  const phrase = query.trim().toLowerCase();
  if (!phrase) return lines;
  const [words, exact, partial] = [phrase.split(/\s+/), [], []];
  for (const line of lines) {
    const texts = searched(line, names);
    if (texts.includes(phrase) || words.every((word) => texts.includes(word))) exact.push(line);
    else if (!isExact && words.every((word) => texts.some((text) => text.includes(word)))) partial.push(line);
  }
  return exact.concat(partial);
}

// For each table's place, the functions that take its search from the address, and that fill it for printing or not.
const tables = new Map();

function addCheckbox(form, text) {
  const label = add(form, "label");
  const box = Object.assign(add(label, "input"), { type: "checkbox" });
  label.append(` ${text}`);
  return box;
}

// Draws a table's search, and keeps it in the address. `hasWeak` says that some lines have a warning or are no hits.
function drawSearch(parent, texts, hasWeak, onChange) {
  const [form, id] = [add(parent, "div", "", "search on-screen"), parent.id];
  const query = Object.assign(add(form, "input"), { type: "search", placeholder: "Search", ariaLabel: "Search this table" });
  const scope = Object.assign(add(form, "select"), { ariaLabel: "Column to search", hidden: texts.length < 2 });
  scope.append(new Option("in any column", ""), ...texts.map((name) => new Option(`in ${COLUMNS[name].heading}`, name)));
  const [isExact, isSure] = [addCheckbox(form, "whole names"), addCheckbox(form, "hide grey and tinted lines")];
  isSure.parentNode.hidden = !hasWeak;
  const state = () => ({ [id]: query.value, [`${id}-in`]: scope.value, [`${id}-exact`]: isExact.checked ? "1" : "", [`${id}-sure`]: isSure.checked ? "1" : "" });
  form.oninput = () => {
    history.replaceState(null, "", changedAddress(state()));
    onChange();
  };
  // Takes the search from the address, and returns whether that changed it.
  const restore = () => {
    const [own, before] = [address(), JSON.stringify(state())];
    [query.value, scope.value] = [own.get(id) ?? "", texts.includes(own.get(`${id}-in`)) ? own.get(`${id}-in`) : ""];
    [isExact.checked, isSure.checked] = [own.has(`${id}-exact`), own.has(`${id}-sure`)];
    return before !== JSON.stringify(state());
  };
  const of = (lines) => search(isSure.checked ? lines.filter((line) => !isWeak(line)) : lines, scope.value ? [scope.value] : texts, query.value, isExact.checked);
  return { form, restore, of };
}

function drawTable(parent, lines, names, printed = PRINTED_LINES) {
  parent.replaceChildren();
  tables.delete(parent);
  if (!lines.length) return add(parent, "p", "None.", "note");
  names = names.filter((name) => lines.some((line) => has(line, name)));
  const texts = names.filter((name) => !COLUMNS[name].format);
  const finder = drawSearch(parent, texts, lines.some(isWeak), () => fill());
  finder.form.hidden = lines.length <= LINES && parent.closest("dialog") !== null;
  const table = add(add(parent, "div", "", "scroll"), "table");
  const head = add(add(table, "thead"), "tr");
  const body = add(table, "tbody");
  const footer = add(parent, "p");
  const count = Object.assign(add(footer, "span", "", "count"), { ariaLive: "polite" });
  const more = add(footer, "button", "Show more");
  const help = add(parent, "details", "", "help");
  add(help, "summary", "What the columns mean");
  const meanings = add(help, "dl");
  const kind = (name) => `${texts.includes(name) ? "text" : ""} ${COLUMNS[name].isMinor ? "minor" : ""}`;
  let ordered = lines;
  let most = LINES;

  function fill(atLeast = 0) {
    const found = finder.of(ordered);
    const drawn = found.slice(0, Math.max(most, atLeast));
    body.replaceChildren();
    for (const line of drawn) {
      const row = add(body, "tr", "", `${isPossible(line) ? "weak" : ""} ${line.doubt ? "doubted" : ""}`);
      for (const name of names) {
        const [view, hasGuides] = [COLUMNS[name].view, name === "by_guide" && has(line, name)];
        const cell = add(row, "td", view || hasGuides ? "" : shown(line, name), kind(name));
        if (hasGuides) drawGuides(cell, line);
        if (view) addLink(cell, line[name], view(line));
        if (interval(line, name)) add(cell, "span", interval(line, name));
      }
    }
    const ofAll = found.length < lines.length ? ` that match the search, among ${whole(lines.length)}` : "";
    count.textContent = `${drawn.length < found.length ? "The first " : ""}${whole(drawn.length)} of ${whole(found.length)}${ofAll} `;
    more.hidden = found.length <= most;
  }

  function sortBy(name, heading) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of head.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const compare = texts.includes(name) ? new Intl.Collator("en", { numeric: true }).compare : (a, b) => a - b;
    ordered = [...lines].sort((a, b) => has(b, name) - has(a, name) || sign * compare(a[name], b[name]));
    fill();
  }

  for (const name of names) {
    const heading = Object.assign(add(head, "th", "", kind(name)), { title: COLUMNS[name].help });
    add(heading, COLUMNS[name].isUnsorted ? "span" : "button", COLUMNS[name].heading);
    heading.dataset.heading = COLUMNS[name].heading; // for print, which repeats no button on further pages
    if (!COLUMNS[name].isUnsorted) heading.onclick = () => sortBy(name, heading);
    add(meanings, "dt", COLUMNS[name].heading);
    add(meanings, "dd", COLUMNS[name].help);
  }
  more.onclick = () => {
    const firstNew = most;
    most += 100;
    fill();
    if (more.hidden) body.children[firstNew]?.querySelector("a")?.focus();
  };
  tables.set(parent, { restore: () => finder.restore() && fill(), fillFor: (isPrinting) => fill(isPrinting ? printed : 0) });
  finder.restore();
  fill();
}
