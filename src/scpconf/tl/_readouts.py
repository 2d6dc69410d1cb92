"""Proteins, pathways and cell states in place of genes."""

from __future__ import annotations

from anndata import AnnData

from scpconf._inference.fold_changes import stored_alpha
from scpconf._io.features import usual_antibodies
from scpconf._readouts.analysis import Wanted, analyse
from scpconf._result import store
from scpconf._result.run import Run
from scpconf._result.store import DEFAULT_KEY
from scpconf._steps import runner
from scpconf._util.arguments import Data, Features, OneOrMore, Pathways, as_list
from scpconf._util.docstrings import shared


@shared
def readouts(
    adata: Data,
    obs: OneOrMore | None = None,
    gene_sets: Pathways | None = None,
    features: Features | None = None,
    *,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
) -> AnnData:
    """Which pathways, proteins and cell states each perturbation moves.

    Each readout is a number for each cell, and is analysed like a gene: with the cells, guides, controls, batches,
    contexts, replicates, FDR and α of the stored analysis, or else of the default one. Nothing is written.

    Parameters
    ----------
    adata
        A screen of single cells.
    obs
        Columns of `.obs`. One of numbers is a score. One of categories gives a state for each, such as `"phase=S"`, and
        one of true and false or of 0 and 1 is a state itself.
    gene_sets
        A mapping from each set's name to its genes, or to their weights; the path of a GMT file; or a table with the
        columns `source`, `target` and maybe `weight`, as decoupler has, or its path. A set with fewer than five
        measured genes is named and passed over. A perturbation's own targets do not count in its score.
    features
        Counts of antibodies: the name of a modality, a key of `.obsm`, a value of `.var["feature_types"]`, or a table
        or AnnData of cells × features. Values that are no counts are scores. If nothing at all is named, antibodies
        under a usual name are taken.
    {reading}

    Returns
    -------
    A result as from :func:`~scpconf.get.result`, of perturbations × readouts. Pass it to the `get` and `pl` functions,
    where the readouts stand in the column `gene`, or to :func:`~scpconf.tl.check_calibration`; or save it.

    `.var` has each readout's `kind`, and the `unit` of its `effect`: "standard deviations" among control cells for a
    score or a gene set, "share of cells" for a state, and "fold change − 1" for a protein, which also has a
    `log2_fold_change`. A set has its numbers of listed and of measured genes, `n_listed` and `n_genes`.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> adata.obs["phase"] = [("G1", "S")[k % 2] for k in range(adata.n_obs)]
    >>> result = sc_cp.tl.readouts(adata, obs="phase", gene_sets={"first ten": adata.var_names[:10]})
    >>> result.var["unit"].to_dict()
    {'phase=G1': 'share of cells', 'phase=S': 'share of cells', 'first ten': 'standard deviations'}
    """
    run = Run.open(adata, key, mod)
    if run.standalone:
        raise ValueError("Readouts need the cells, and this object is a result. Pass the screen.")
    if obs is None and gene_sets is None and features is None:
        features = usual_antibodies(run.screen)
    columns = [] if obs is None else list(dict.fromkeys(map(str, as_list(obs))))
    if not (wanted := Wanted(obs=columns, gene_sets=gene_sets, features=[] if features is None else [features])):
        raise ValueError("There is nothing to read out. Name columns in `obs=`, or pass `gene_sets=` or `features=`.")
    runner.update_effects(run, {})
    return store.standalone(*analyse(run, wanted, stored_alpha(run.result)))
