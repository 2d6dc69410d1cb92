// Each pair's answer: down, up, unchanged, open or not listed.
const nGenes = data.genes.name.length;
const pairAt = (line) => line.row * nGenes + line.position;

// Turns a set of pairs, given by their positions or as a bit for each pair, into a test of a position.
function marked(marks) {
  if (!marks) return null;
  if (marks.at) return Set.prototype.has.bind(new Set(marks.at));
  const bytes = atob(marks.bits);
  return (at) => Boolean((bytes.charCodeAt(at >> 3) >> (at & 7)) & 1);
}

const [isUnchanged, isListed] = [marked(data.marks.unchanged), marked(data.marks.listed)];
const listedAt = new Map(listed.map((line) => [pairAt(line), line]));
const hitAt = new Map(hits.map((line) => [pairAt(line), line]));
for (const line of records(data.by_guide)) {
  const hit = hitAt.get(pairAt(line)) ?? {};
  (hit.by_guide ??= []).push(line);
}

// Returns the line of a pair that does not pass over the whole screen; null for one that does, with or without a caveat.
// `isCut` says that some hits are not on this page.
function withoutHit(row, position, isCut) {
  const at = pairAt({ row, position });
  if (hitAt.get(at)?.passes) return null;
  const line = { row, position, name: byRow.get(row).name, gene: data.genes.name[position], size: null, detectable: null };
  if (isListed && !isListed(at)) return { ...line, answer: "not listed" };
  if (listedAt.has(at)) return listedAt.get(at);
  return { ...line, answer: `${isUnchanged(at) ? "unchanged" : "open"}${isCut && !hitAt.has(at) ? ", or in hits.csv" : ""}` };
}

// Fills a view's part on the pairs that are no hits. `pairs` has each one's row and gene.
function drawOthers(pairs, label, isCut) {
  byId("view-others-part").hidden = false;
  if (!isUnchanged) {
    byId("view-others").replaceChildren();
    byId("view-others-facts").textContent = "This screen has too many pairs for the page to say which are unchanged. In Python, get.effects reads that from result.h5ad.";
    return;
  }
  const lines = pairs.map(([row, position]) => withoutHit(row, position, isCut)).filter(Boolean);
  const groups = ["unchanged", "open", "not listed"].map((answer) => [answer, lines.filter((line) => line.answer.startsWith(answer))]);
  const counts = groups.filter(([, own]) => own.length).map(([answer, own]) => `${whole(own.length)} ${answer}`);
  byId("view-others-facts").textContent = counts.length ? `${counts.join(", ")}. ${byId("margin").textContent}` : "";
  drawTable(byId("view-others"), groups.flatMap(([, own]) => own), [label, "answer", "size", "detectable"], LINES);
}
