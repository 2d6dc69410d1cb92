"""Effects against control."""

from __future__ import annotations

from typing import Literal

from scpconf._io.options import EffectOptions
from scpconf._io.units import Aggregate, UnitName
from scpconf._result.store import DEFAULT_KEY
from scpconf._steps import runner
from scpconf._steps.public_call import run_and_store
from scpconf._util.arguments import Control, Data, GuideSource, Moi, OneOrMore, Seed, Targets
from scpconf._util.docstrings import shared


@shared
def perturbation_effects(
    adata: Data,
    pert_key: str | None = None,
    *,
    control: Control = None,
    layer: str | None = None,
    normalize: bool | Literal["auto", "robust"] = EffectOptions.normalize,
    unit: UnitName = EffectOptions.unit,
    aggregate: Aggregate = EffectOptions.aggregate,
    flip_sign: bool | Literal["auto"] = EffectOptions.flip_sign,
    size_key: str | None = None,
    effect: Literal["difference", "lfc"] = EffectOptions.effect,
    fold_change: Literal["counts", "scanpy"] = EffectOptions.fold_change,
    pseudocount: float = EffectOptions.pseudocount,
    gene_symbols: str | None = None,
    targets: Targets = None,
    separator: str | None = EffectOptions.separator,
    guide_key: str | None = EffectOptions.guide_key,
    guides: GuideSource = None,
    exclude_guides: OneOrMore | None = None,
    min_guide_umis: float | Literal["auto"] = EffectOptions.min_guide_umis,
    multiplets: Literal["auto", "keep"] = EffectOptions.multiplets,
    moi: Moi = EffectOptions.moi,
    adjust: Literal["auto"] | None = EffectOptions.adjust,
    covariates: OneOrMore | None = None,
    batch_key: OneOrMore | None = None,
    context_key: OneOrMore | None = None,
    replicate_key: OneOrMore | None = None,
    n_cells_key: str | None = None,
    variance_layer: str | None = None,
    min_cells: int = EffectOptions.min_cells,
    split_cells: bool = EffectOptions.split_cells,
    rng: Seed = EffectOptions.rng,
    key_added: str = DEFAULT_KEY,
    copy: bool = False,
    mod: str | None = None,
) -> Data | None:
    """Measure the effect of each perturbation on each gene, in at most two passes over the cells.

    This starts a new result: the later steps stored under `key_added` are dropped. `X` and the layers are only read.

    Parameters
    ----------
    adata
        AnnData or MuData, in memory, backed or on Dask. Rows are cells, groups of cells, or one row per perturbation.
    pert_key
        Column of `.obs` with the labels. By default a usual one, if only one grouping is on offer.
    control
        The control's label, or several to pool. By default a usual spelling, such as `non-targeting`. `"rest"`
        compares each perturbation with all other cells. `False` says that the rows are effects already.
    layer
        Layer to use in place of `X`.
    normalize
        Scale each row to 10,000 counts and take log1p, on the fly. `"auto"` does so if the values are counts.
        `"robust"` takes each cell's size from the genes under 4% of the reads, for panels that a few genes dominate.
    unit
        What the values are: `"counts"`; `"log"`, `"log2"` or `"log10"` of 1 + expression; `"linear"`, other values that
        are not negative; or `"scaled"`. By default it is told from scanpy's notes and from the values.
    aggregate
        Whether rows that are groups, and hold no counts, are each a `"mean"` or a `"sum"` over their cells.
    flip_sign
        Whether the values are control minus cell. By default only Mixscape's signature can be, which is checked
        against the expression, or against the perturbations' own targets.
    size_key
        Column of `.obs` with library sizes, for an object that holds a subset of the genes. By default the row sums.
        With it, no composition is adjusted for.
    effect
        Difference of mean log expression, or scanpy's log2 fold change. Tests always use the difference.
    fold_change
        What the tables' `log2_fold_change` is: the ratio of mean normalised counts, or scanpy's formula. That one
        starts from mean logs, overstates the change of a sparse gene, and is never shrunk.
    pseudocount
        For fold changes: the counts given to a group that has none. 0 gives scanpy's values, which are then near ±25.
    gene_symbols
        Column of `.var` that names genes as the labels do. By default a usual one, if it finds more targets.
    targets
        What guides target: a mapping, a column, or a guide library as a table or the path of a CSV, TSV or xlsx file.
        Where labels are guides, the column is one of `.obs`, each guide stays a perturbation of its own, and a guide
        whose target is the control is a control. With `guides`, it is one of their table, and the targets are the
        perturbations; by default a usual column tells them, or else the guides' names do.
    separator
        What joins the parts of a combination. Combinations are named `A+B` whatever it is.
    guide_key
        Column of `.obs` with each cell's guide, clone or well. Control guides then show how much those differ by
        themselves, and calibrate the null bands. `"auto"` takes a usual column, such as `guide`, `guide_id` or `well`,
        if it divides the perturbations and no other does so differently. `None` takes the cells to be independent.
    guides
        Cells × guides, in place of a column of labels: a key of `.obsm`, a modality's name, a DataFrame, an AnnData,
        or `"CRISPR Guide Capture"` for those features of `X`. It holds UMI counts, or assignments of 0 and 1. One with
        a usual name is found where no column holds the labels.
    exclude_guides
        Guides to leave out, such as a control guide that acts off target. Their cells are dropped; at high MOI they
        stay, and the guides are ignored.
    min_guide_umis
        `"auto"` calls guides as :func:`~scpconf.pp.assign_guides` does. A number is the count from which a cell
        carries a guide.
    multiplets
        `"auto"` leaves out what is no single cell: empty droplets, labels such as `doublet`, and at low MOI cells with
        several targets that are no designed combination. `"keep"` keeps them all.
    moi
        With `guides`: `"low"` gives each cell the label of its targets. `"high"` compares each target with all cells
        that lack it. `"auto"` takes `"high"` if most cells carry several targets by chance, or as many as independent
        infections give.
    adjust
        `"auto"` always takes out what depth, composition and the columns that were set before the perturbation, such as
        `lane` and `donor`, would do by themselves. Tests also get each gene's measured skewness.
        :func:`~scpconf.get.findings` lists where that mattered. `None` adjusts nothing, and warns instead.
    covariates
        Columns of `.obs` to adjust for by least squares. Numbers enter linearly; text and categories enter by level.
        Name none that a perturbation can move.
    batch_key
        Column of `.obs`, or several, whose combinations then are the batches. Each cell is compared with the control
        cells of its own batch.
    context_key
        Column of `.obs`, such as condition, cell type or dose; or several, which give contexts such as `"stim, day 3"`.
        This and all later steps run within each context, and :func:`~scpconf.get.differences` compares two.
        Controls that have a value of their own there, as a vehicle has dose 0, serve all contexts.
    replicate_key
        Column of `.obs` with the donors, animals or independent infections. Hits, confidence intervals and differences
        then allow for how each effect varies between those, and so speak of the average in new ones. It takes two in
        each context. Each cell is compared with its own replicate's controls.
    n_cells_key
        Column of `.obs` with the number of cells behind each row. It says that the rows are groups.
    variance_layer
        Layer with each group's variance, on n − 1 degrees of freedom.
    min_cells
        A perturbation with fewer cells is skipped, and its effects stay unknown.
    split_cells
        Test on one random half of the cells and score on the other, as the coverage theorem assumes.
    rng
        Seed or generator for `split_cells`.
    {writing}

    Returns
    -------
    `None`, or the copy. Writes `.varm["scpconf_effect"]` and `.varm["scpconf_variance"]` (genes × perturbations), the
    per-gene table `.varm["scpconf_genes"]`, and the table of perturbations in `.uns["scpconf"]`.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen(n_genes=100, n_perturbations=40)
    >>> sc_cp.tl.perturbation_effects(adata)
    >>> adata.varm["scpconf_effect"].shape
    (100, 40)
    """
    options = EffectOptions(**EffectOptions.among(locals()))
    return run_and_store(adata, key_added, copy, mod, lambda run: runner.compute_effects(run, options), inherit=False)
