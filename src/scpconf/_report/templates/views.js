// The views of one perturbation, one gene and one control guide.
const counted = (n, what) => `${whole(n)} ${what}${n === 1 ? "" : "s"}`;

function showPart(name, lines, columns) {
  byId(`view-${name}-part`).hidden = false;
  drawTable(byId(`view-${name}`), lines, columns);
}

// Empties the view, and gives it its name, its first sentences and the verdict.
function startView(name, facts, ofWarnings = "") {
  byId("view-name").textContent = name;
  byId("view-facts").textContent = facts.join(" ");
  const caution = [about.warning, ofWarnings].filter(Boolean);
  Object.assign(byId("view-caution"), { textContent: caution.join(" "), hidden: !caution.length });
  for (const id of ["view-chart", "view-neighbours"]) byId(id).replaceChildren();
  for (const part of ["guides", "readouts", "hits", "others"]) byId(`view-${part}-part`).hidden = true;
}

// Says how many hits there are, and whether the page holds them all.
function ofHits(lines, nHits, nPossible) {
  const sentence = `It has ${counted(nHits, "hit")}${nPossible ? ` and ${counted(nPossible, "possible hit")}` : ""}.`;
  return lines.length < nHits + nPossible ? `${sentence} This page holds the ${whole(lines.length)} clearest; hits.csv has all.` : sentence;
}

function nameNeighbours(line) {
  if (line.cluster === null) return;
  const [place, near] = [byId("view-neighbours"), line.neighbours.filter((row) => byRow.has(row))];
  const nOthers = perturbations.filter((other) => other.cluster === line.cluster).length - 1;
  place.append(nOthers ? `It is in cluster ${line.cluster}, with ${whole(nOthers)} more.` : `It is alone in cluster ${line.cluster}.`);
  if (about.cautions[line.cluster]) place.append(` ${about.cautions[line.cluster]}`);
  near.forEach((row, k) => {
    place.append(k ? ", " : " Most like it: ");
    addLink(place, byRow.get(row).name, { perturbation: byRow.get(row).name });
  });
}

function showPerturbation(name) {
  const line = perturbations.find((other) => other.name === name) ?? perturbations.find((other) => other.name.split(" | ")[0] === name);
  if (!line) return startView(name, ["This page has no perturbation of that name. perturbations.csv lists all that were tested."]);
  const own = (lines) => lines.filter((other) => other.row === line.row);
  const [lines, target] = [own(hits), COLUMNS[OF_TARGET].heading];
  const facts = [line.n_cells === null ? "" : `It has ${counted(line.n_cells, "cell")}.`, ofHits(lines, line.n_screen_hits, line.n_possible)];
  if (has(line, OF_TARGET)) facts.push(`${target} of ${line.target}: ${shown(line, OF_TARGET)}${interval(line, OF_TARGET)}.`);
  else if (line.target === null) facts.push("Its target is not among the measured genes.");
  const isSpared = about.warning && about.has_passed && !line.doubt;
  startView(line.name, facts, line.doubt ? `The warning on ${line.doubt} touches this perturbation.` : isSpared ? "No warning touches this perturbation, so its hits can be used." : "");
  nameNeighbours(line);
  const warning = isSpared ? "" : about.warning.replace("Some of these", "These");
  drawVolcano(line.name, data.clouds.points[line.row], lines, warning);
  drawIntervals(`Clearest hits of ${line.name}`, lines, "gene", false, warning);
  if (own(guides).length) showPart("guides", own(guides), ["guide", "n_cells", OF_TARGET, "n_hits", "agreement", "relative_strength"]);
  if (byId("readouts")) showPart("readouts", own(readouts), OF_READOUTS);
  if (lines.length) showPart("hits", lines, ["gene", "size", "by_guide", "screen_qvalue", "caveat"]);
  const tested = data.genes.name.flatMap((_, k) => (data.genes.is_tested[k] ? [[line.row, k]] : []));
  drawOthers(tested, "gene", lines.length < line.n_screen_hits + line.n_possible);
}

function showMissingGene(name) {
  const genes = data.genes;
  if (genes.without_counts.some((other) => other.toLowerCase() === name.toLowerCase())) return startView(name, ["This gene could not be tested: no cell has a count of it."]);
  if (genes.lack_symbols && !name.toUpperCase().startsWith("ENS")) {
    return startView(name, [`This screen names its genes by identifiers such as ${genes.name[0]}, and gives no symbols. Look up the identifier of this gene, and search for that.`]);
  }
  startView(name, ["This gene was not measured: the screen has no gene of that name. Nothing can be said of it."]);
}

function showGene(asked, at) {
  const genes = data.genes;
  const position = genes.name[at] === asked ? Number(at) : findGene(asked);
  if (position < 0) return showMissingGene(asked);
  const [name, lines] = [genes.name[position], hits.filter((line) => line.position === position)];
  const [nHits, nPossible, lower, upper] = ["n_screen_hits", "n_possible", "band_lower", "band_upper"].map((column) => number(genes[column][position]));
  const aliases = [...new Set(genes.aliases.map((own) => own[position]))].filter(Boolean);
  const facts = [aliases.length ? `It is also called ${aliases.join(" and ")}.` : "", ofHits(lines, nHits, nPossible)];
  if (!genes.is_tested[position]) return startView(name, [facts[0], "This gene could not be tested: it does not vary, or some of its values are missing."]);
  if (upper === Infinity) facts.push("Too few perturbations leave it alone to tell its null band.");
  else if (lower !== null) {
    const who = `A harmless perturbation${genes.band_cells === null ? "" : ` of ${whole(genes.band_cells)} cells`}`;
    facts.push(`${who} mostly shows a ${about.size === "effect" ? "change" : about.size} from ${fixed(lower)} to ${fixed(upper)}: that is its null band.`);
  }
  startView(name, facts);
  drawIntervals(`Effects on ${name}`, lines, "name", true);
  if (lines.length) showPart("hits", lines, ["name", "size", "by_guide", "screen_qvalue", "caveat", "doubt"]);
  drawOthers(perturbations.map((line) => [line.row, position]), "name", lines.length < nHits + nPossible);
}

function showControl(name) {
  const own = controls.filter((line) => line.control === name || line.guide === name);
  if (!own.length) return startView(name, ["This page has no control guide of that name. guides.csv lists those that were used, and ledger.csv the others."]);
  const total = (column) => own.reduce((sum, line) => sum + (line[column] ?? 0), 0);
  const lines = own.flatMap((line) => line.hits.map(([gene, size, evidence]) => ({ gene, size: number(size), evidence })));
  const facts = [`This control guide has ${counted(total("n_cells"), "cell")}.`];
  if (own.every((line) => line.n_hits === null)) facts.push("It was not held out in the check.");
  else if (!total("n_hits")) facts.push("Held out and analysed like a perturbation, it got no hit.");
  else facts.push(`Held out and analysed like a perturbation, it moved ${counted(total("n_hits"), "gene")}. One or two can be chance; many suggest that it acts on some gene after all.`);
  if (own[0].stands_out) facts.push("It stands out from the other control guides, as by an effect off its target.");
  if (lines.length < total("n_hits")) facts.push(`This page holds the ${whole(lines.length)} clearest.`);
  startView(name, facts);
  if (!lines.length) return;
  byId("view-neighbours").append("To leave it out, run again with ");
  add(byId("view-neighbours"), "code", own[0].option);
  drawVolcano(name, [], lines.sort((a, b) => b.evidence - a.evidence));
  showPart("hits", lines, ["gene", "size"]);
}
