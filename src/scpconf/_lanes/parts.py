"""What one file holds: genes, guides or both. The command's screen is put together from such parts."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._guides.droplets import cut_off
from scpconf._guides.guide_matrix import CALLS_SUFFIX, read_guide_counts, usual_guide_places
from scpconf._guides.labels import usual_label_columns
from scpconf._io import pipelines
from scpconf._io.count_files import GENE_FEATURES, Counts, read_matrix
from scpconf._io.features import ANTIBODIES_KEY, ANTIBODY_FEATURES, read_features, usual_antibodies
from scpconf._io.genes import GUIDE_FEATURES, Genes, gene_features
from scpconf._io.ledger import Ledger
from scpconf._io.matrix import Matrix, Stored
from scpconf._io.screen import Screen
from scpconf._lanes.sheet import Line
from scpconf._util import findings
from scpconf._util.arguments import GuideSource
from scpconf._util.messages import listing
from scpconf.core._types import Ints, Texts

IS_KNOWN = "is_known"  # the column of a guides' `obs` that is false for a cell whose guides were not counted
_TIMES_AS_SPREAD = 1.5  # a cell's counts are spread over at least this many times as many genes as guides


@dataclass(frozen=True, kw_only=True)
class Asked:
    """The command's options that bear on how its files are joined."""

    samples: Path | None = None
    guides: str | None = None
    targets: str | None = None
    pairs: Path | None = None
    gene_sets: Path | None = None
    pert_key: str | None = None
    layer: str | None = None
    mod: str | None = None
    min_guide_umis: float | str = "auto"


@dataclass(eq=False)
class Part:
    """The genes and the guides of one file. The guides are sparse, and any calls of them are a layer."""

    file: Path
    title: str  # the file's path in quotation marks, for messages
    genes: Counts = None  # where the file has none
    guides: Counts = None  # the same
    stored: Screen | None = None  # the file's contents, if it is an AnnData or a MuData
    lines: list[Line] = field(default_factory=list)  # that name it
    is_typed: bool = True  # whether the file says which features are genes
    is_named_as_guides: bool = False  # by `--guides` or a sample sheet
    calls_file: Path | None = None


@dataclass(frozen=True)
class Piece:
    """The guides of some cells of one part."""

    part: Part
    cells: Ints  # their positions in the part
    source: Part  # which the guides come from; it can be the same
    guides: Counts  # with a row for each of the cells
    share_found: float = 1.0  # of the cells that were looked for in the source


def from_pipeline(file: Path, ledger: Ledger, *, as_guides: bool) -> Part:
    """Read a pipeline's matrix. Antibodies beside genes go to their `.obsm`. Other features are set aside."""
    adata, part = read_matrix(file), Part(file, repr(ledger.shown(file)), is_named_as_guides=as_guides)
    part.is_typed = "feature_types" in adata.var
    kind = adata.var["feature_types"].to_numpy(object) if part.is_typed else np.full(adata.n_vars, GENE_FEATURES)
    # A file that is named as the guides' may list them under any one type, as tools that know only genes do.
    of_guides = [GUIDE_FEATURES, "Custom", *([kind[0]] if as_guides and len(set(kind)) == 1 else [])]
    is_guide = kind == next((name for name in of_guides if name in kind), GUIDE_FEATURES)
    is_gene = (kind == GENE_FEATURES) & ~is_guide
    is_antibody = (kind == ANTIBODY_FEATURES) & ~is_guide & (is_gene.any() and not as_guides)
    _set_other_features_aside(adata.var[~(is_gene | is_guide | is_antibody)], "name", ledger)
    if is_guide.any():
        part.guides = ad.AnnData(adata.X[:, is_guide], obs=adata.obs[[]], var=adata.var[is_guide])
    if is_gene.any() and not as_guides:
        symbols = ad.utils.make_index_unique(pd.Index(adata.var["name"].array[is_gene]))
        var = pd.DataFrame({"gene_ids": adata.var_names.array[is_gene]}, symbols)
        part.genes = ad.AnnData(adata.X if is_gene.all() else adata.X[:, is_gene], obs=adata.obs, var=var)
        part.is_typed = part.is_typed and not is_gene.all()
    if is_antibody.any():
        names = ad.utils.make_index_unique(pd.Index(adata.var["name"].array[is_antibody]))
        part.genes.obsm[ANTIBODIES_KEY] = pd.DataFrame(adata.X[:, is_antibody].toarray(), adata.obs_names, names)
    return part


def _set_other_features_aside(var: pd.DataFrame, names: str | None, ledger: Ledger) -> None:
    """Enter features in the ledger by their type, under the `names` in that column or else in the index."""
    for kind, own in var.groupby("feature_types", observed=True) if len(var) else ():
        ledger.add_names("features", own.index if names is None else own[names], f"of the type {kind!r}")


def drop_empty_droplets(part: Part, ledger: Ledger) -> None:
    """Leave out the barcodes of a raw matrix that have too few counts of genes to be cells."""
    totals = np.asarray(part.genes.X.sum(axis=1)).ravel()
    least = max(cut_off(totals), 1)
    drop_cells(part, np.array(["empty droplet", ""], dtype=object)[(totals >= least) * 1], ledger)
    findings.adjusted(
        "empty droplets",
        f"{pipelines.lane_name(part.file)} has only a raw matrix. {(totals < least).sum():,} of its {len(totals):,} "
        f"barcodes have under {least:,.0f} counts, and were left out as empty droplets.",
    )


def drop_cells(part: Part, reasons: Texts, ledger: Ledger) -> None:
    """Take the cells that have a reason out of a part, and enter them in the ledger. The others' reason is empty."""
    kept = reasons == ""
    for reason, n in pd.Series(reasons[~kept]).value_counts().items():
        ledger.add("cells", n, str(reason), file=part.file)
    part.genes = part.genes[kept].copy()
    part.guides = None if part.guides is None else part.guides[kept].copy()


def from_stored(file: Path, screen: Screen, asked: Asked, ledger: Ledger, *, as_guides: bool) -> Part:
    """Wrap an AnnData or a MuData, and load nothing yet but a matrix that holds guides alone."""
    part = Part(file, repr(ledger.shown(file)), screen.adata, stored=screen, is_named_as_guides=as_guides)
    places = usual_guide_places(screen)
    part.is_typed = bool(places or usual_label_columns(screen))
    if as_guides or (places == [GUIDE_FEATURES] and (screen.adata.var["feature_types"] == GUIDE_FEATURES).all()):
        part.genes, part.guides = None, guides_of(screen, places[0] if places else screen.adata, asked)
    return part


def guides_of(screen: Screen, source: GuideSource, asked: Asked) -> Counts:
    """Read the guides that `source` names, as for `guides=`, with any calls that lie beside their counts."""
    counts = read_guide_counts(screen, source, asked.layer, prefers_calls=False)
    obs = pd.DataFrame({IS_KNOWN: counts.is_known}, screen.adata.obs_names)
    guides = ad.AnnData(sparse.csr_matrix(counts.values), obs=obs, var=counts.table.set_axis(counts.names))
    if (calls := read_guide_counts(screen, source, asked.layer, prefers_calls=True)).called_in is not None:
        guides.layers[CALLS_SUFFIX] = sparse.csr_matrix(calls.values)
    return guides


def take_own_guides(part: Part, asked: Asked) -> None:
    """Read the guides that a stored screen holds beside its genes: those of `--guides`, or else in a usual place."""
    assert part.stored is not None
    places = usual_guide_places(part.stored) if asked.guides is None else [asked.guides]
    try:
        if len(places) > 1:
            raise ValueError(f"{listing(places)} could each hold the guides. Name one in `guides=`.")
        part.guides = guides_of(part.stored, places[0], asked) if places else None
    except (KeyError, TypeError, ValueError) as error:
        if asked.guides is not None or not (asked.pert_key or usual_label_columns(part.stored)):
            raise ValueError(f"In {part.title}: {error.args[0]}") from None
        findings.adjusted("guides", f"The guides in {part.title} were not read. {error.args[0]}")


def load_genes(part: Part, asked: Asked, ledger: Ledger) -> None:
    """Bring a stored screen's genes into memory with its layers and its cells' columns, to stack it with others."""
    assert part.stored is not None
    screen, is_gene = part.stored, gene_features(part.stored.adata)

    if asked.layer not in (None, *screen.layers):
        raise ValueError(f"{part.title} has no layer {asked.layer!r}. Store the lanes alike, or drop --layer.")

    def loaded(values: Stored) -> Stored:
        if values is None:
            return None
        values = values if isinstance(values, np.ndarray) or sparse.issparse(values) else values[:]
        Matrix(values).fingerprint  # noqa: B018  this checks a sparse matrix's indices
        return values if is_gene is None else values[:, is_gene]

    var, antibodies = screen.adata.var, usual_antibodies(screen)
    if is_gene is not None:
        _set_other_features_aside(
            var[~is_gene & ~var["feature_types"].isin([GUIDE_FEATURES, antibodies])], None, ledger
        )
    part.genes = ad.AnnData(
        loaded(screen.values(None)),
        obs=pd.DataFrame({name: screen.obs(name, "pert_key").array for name in screen.columns}, screen.adata.obs_names),
        var=var if is_gene is None else var[is_gene],
        layers={name: loaded(screen.values(name)) for name in screen.layers},
        obsm={} if antibodies is None else {ANTIBODIES_KEY: read_features(screen, antibodies)},
        uns={name: screen.adata.uns[name] for name in ("log1p",) if name in screen.adata.uns},
    )
    part.stored = Screen(part.genes)


def tell_guides_from_genes(parts: list[Part], asked: Asked) -> None:
    """Among files that do not say what their features are, take those for guides that cannot be another lane.

    Such a file has other features than the genes' file, and each cell's counts fall on fewer of them.
    """
    with_genes = [part for part in parts if part.genes is not None and part.genes.n_obs]
    if len(with_genes) < 2 or all(part.is_typed for part in with_genes):
        return
    spread = {part: _features_per_cell(part, asked.layer) for part in with_genes}
    widest = max(spread, key=lambda part: spread[part])
    genes = Genes.all_names(widest.genes, None)
    for part in with_genes:
        if part.is_typed or part.genes is None or _TIMES_AS_SPREAD * spread[part] > spread[widest]:
            continue
        if np.mean([name in genes for name in part.genes.var_names]) < 0.5:
            part.guides = guides_of(Screen(part.genes), part.genes, asked)
            part.genes = None
            findings.adjusted("files", f"{part.title} was taken to hold guides: {listing(part.guides.var_names, 3)}.")


def _features_per_cell(part: Part, layer: str | None) -> float:
    """Return over how many features a cell's counts are spread in effect, which is the inverse of Simpson's index."""
    screen = part.stored or Screen(part.genes)
    if (values := screen.values(layer if layer in screen.layers else None)) is None:
        return np.inf
    sample = np.abs(Matrix(values).rows(np.unique(np.linspace(0, values.shape[0] - 1, 100).astype(int))), dtype=float)
    totals = np.nansum(sample, axis=1)
    return float(totals.sum() / max((np.nansum(sample**2, axis=1) / totals.clip(1e-30)).sum(), 1e-30))
