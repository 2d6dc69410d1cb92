// Fills the page, and keeps it in step with its address.
const OF_LISTED = ["name", "gene", "answer", "size", "detectable", "n_cells", "screen_qvalue", "caveat", "doubt"];
const MOST_PRINTED_PERTURBATIONS = 2000;
const TABLES = {
  pairs: [listed.filter((line) => !line.positive_control), OF_LISTED],
  positives: [listed.filter((line) => line.positive_control), OF_LISTED],
  controls: [controls, ["control", "n_cells", "n_hits"]],
  perturbations: [perturbations, ["name", "n_screen_hits", "n_possible", "has_phenotype", "cluster", OF_TARGET, "n_cells", "doubt"], MOST_PRINTED_PERTURBATIONS],
  hits: [hits, ["name", "gene", "size", "screen_qvalue", "caveat", "doubt"]],
  readouts: [readouts, ["name", ...OF_READOUTS, "doubt"]],
};
for (const [id, content] of Object.entries(TABLES)) if (byId(id)) drawTable(byId(id), ...content);
for (const figure of document.querySelectorAll("main figure")) offerToSave(figure, figure.dataset.name);
for (const command of document.querySelectorAll("pre.command")) {
  const button = add(command, "button", "Copy", "save on-screen");
  button.onclick = () => {
    getSelection().selectAllChildren(command.firstChild);
    navigator.clipboard?.writeText(command.firstChild.textContent).then(() => (button.textContent = "Copied"), () => {});
  };
}

const [view, pageTitle] = [byId("view"), document.title];
let openView = "";

// Returns a text that tells one view from another, and is empty where an address names none.
function keyOfView(own) {
  const parts = VIEWS.map((name) => own.get(name) ?? "");
  return parts.some((part) => part.trim()) ? JSON.stringify(parts) : "";
}

function followAddress() {
  const own = address();
  const wanted = keyOfView(own);
  if (location.hash.includes("=") || !location.hash) for (const table of tables.values()) table.restore();
  if (wanted === openView) return;
  openView = wanted;
  if (!wanted) {
    document.title = pageTitle;
    return view.close(); // which gives the focus back to where it was
  }
  if (own.has("perturbation")) showPerturbation(own.get("perturbation"));
  else if (own.has("control")) showControl(own.get("control"));
  else showGene(own.get("gene") ?? "", own.get("at"));
  document.title = `${byId("view-name").textContent} – ${pageTitle}`;
  if (!view.open) view.showModal();
  view.scrollTop = 0;
  byId("view-name").focus();
}

// Opens a view, or with none closes it, as a new step of the history. The searches of the page's own tables stay.
function go(wanted) {
  const ofViews = [...address().keys()].filter((name) => name.startsWith("view-")).map((name) => [name, ""]);
  history.pushState(null, "", changedAddress({ ...NO_VIEW, ...Object.fromEntries(ofViews), ...wanted }));
  followAddress();
}

document.onclick = (event) => {
  const link = event.target.closest("a[href^='#']");
  if (!link?.hash.includes("=") || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  go(Object.fromEntries(new URLSearchParams(link.hash.slice(1))));
};
view.onclose = () => openView && !view.open && go({});
window.onhashchange = window.onpopstate = followAddress;

byId("gene-form").onsubmit = (event) => {
  event.preventDefault();
  go({ gene: byId("gene").value.trim() });
};
byId("gene").oninput = () => {
  const start = byId("gene").value.toLowerCase();
  const names = [data.genes.name, ...data.genes.aliases].flat().filter((name) => name?.toLowerCase().startsWith(start));
  byId("gene-names").replaceChildren(...names.sort((a, b) => a.length - b.length).slice(0, 20).map((name) => new Option(name)));
};

// Paper cannot unfold anything, or show more of a table.
let unfolded = [];
window.onbeforeprint = () => {
  for (const table of tables.values()) table.fillFor(true);
  unfolded = [...document.querySelectorAll("details:not([open], .help, .guides)")];
  for (const details of unfolded) details.open = true;
};
window.onafterprint = () => {
  for (const details of unfolded) details.open = false;
  for (const table of tables.values()) table.fillFor(false);
};

followAddress();
const searchedTable = [...address().keys()].map(byId).find((place) => tables.has(place));
if (!openView) searchedTable?.closest("section").scrollIntoView();
