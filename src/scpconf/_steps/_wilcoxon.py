"""The tie-corrected Wilcoxon rank-sum test, through illico, a band of genes at a time."""

from __future__ import annotations

from contextlib import ExitStack

import anndata as ad
import numpy as np
import pandas as pd

from scpconf import _log
from scpconf._data._labels import CONTROL
from scpconf._steps._run import Run
from scpconf.core._effects import Floats
from scpconf.core._threads import n_threads, slices

BAND_VALUES = 2**27  # cells × genes held at a time; each band is one pass over the cells


def z_scores(run: Run) -> Floats:
    """Signed z-scores of each row against its controls."""
    cells, design = run.cells("The Wilcoxon test")
    if design.batches:
        raise ValueError("The Wilcoxon test cannot adjust for batches. Use test='student', or drop `batch_key`.")
    try:
        from illico import asymptotic_wilcoxon
        from loguru import logger
    except ImportError as error:
        raise ImportError("test='wilcoxon' needs illico. Install the `wilcoxon` extra of scpconf.") from error

    result = run.result
    z = np.full(result.shape, np.nan, dtype=np.float32)
    reference = None if design.settled["against"] == "rest" else str(CONTROL)
    for context, status in enumerate(result.per_gene["status"]):
        keep = (design.row >= CONTROL) & (design.context == context) & (design.half == 0)
        obs = pd.DataFrame({"row": pd.Categorical(design.row[keep].astype(str))}).rename(index=str)
        usable = np.flatnonzero(status == "ok")
        for band in _log.progress(slices(len(usable), len(obs), BAND_VALUES), "Wilcoxon test"):
            genes = usable[band]
            data = ad.AnnData(cells.dense(genes, keep), obs=obs, var=pd.DataFrame(index=genes.astype(str)))
            logger.disable("illico")  # it reports on every band, whatever scanpy's verbosity
            with ExitStack() as stack, np.errstate(all="ignore"):  # its fold changes, unused here, may divide by zero
                stack.callback(logger.enable, "illico")
                table = asymptotic_wilcoxon(
                    data, False, "row", reference, n_threads=n_threads(), use_continuity=False, precompile=False
                )
            rows, columns = (np.asarray(table.index.get_level_values(k)).astype(np.int64) for k in (0, 1))
            # A gene on which both groups are constant has no z-score, and no evidence of an effect.
            z[rows[rows >= 0], columns[rows >= 0]] = np.nan_to_num(table["z_score"].to_numpy()[rows >= 0])
    return np.copysign(z, -z if design.settled["layer"] == "X_pert" else z)
