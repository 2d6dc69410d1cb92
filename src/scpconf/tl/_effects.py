"""Effects against control."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from scpconf._docs import shared
from scpconf._steps import _effects
from scpconf._steps._run import write


@shared
def perturbation_effects(
    adata: Any,
    pert_key: str | None = None,
    *,
    control: str | int | Sequence[str] | Literal[False] | None = None,
    layer: str | None = None,
    normalize: bool | Literal["auto"] = "auto",
    size_key: str | None = None,
    effect: Literal["difference", "lfc"] = "difference",
    gene_symbols: str | None = None,
    targets: str | Mapping[str, str | Sequence[str]] | None = None,
    separator: str | None = "+",
    batch_key: str | None = None,
    context_key: str | None = None,
    n_cells_key: str | None = None,
    variance_layer: str | None = None,
    min_cells: int = 10,
    split_cells: bool = False,
    rng: int | np.random.Generator | None = 0,
    key_added: str = "scpconf",
    copy: bool = False,
    mod: str | None = None,
) -> Any:
    """Measure the effect of each perturbation on each gene, in one pass over the cells.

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
    size_key
        Column of `.obs` with library sizes, for an object that holds a subset of the genes. By default the row sums.
    effect
        Difference of mean log expression, or scanpy's log2 fold change. Tests always use the difference.
    gene_symbols
        Column of `.var` that names genes as the labels do. By default a usual one, if it finds more targets.
    targets
        Target genes of labels that are guides: a mapping or a column of `.obs`. Each guide stays a perturbation of
        its own, and a guide whose target is the control is a control.
    separator
        What joins the parts of a combination. Combinations are named `A+B` whatever it is.
    batch_key
        Column of `.obs`. Each cell is compared with the control cells of its own batch.
    context_key
        Column of `.obs`, such as cell type, donor or dose. This and all later steps run within each context.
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
    options = {name: value for name, value in locals().items() if name in _effects.DEFAULTS}
    return write(adata, key_added, copy, mod, lambda run: _effects.compute(run, **options), inherit=False)
