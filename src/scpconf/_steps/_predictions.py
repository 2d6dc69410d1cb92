"""A predictor's output, lined up with the screen's genes and labels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from scpconf._store import Result
from scpconf.core._effects import Floats


@dataclass(frozen=True)
class Predictions:
    """Predicted effects of measured and unmeasured perturbations on the screen's genes; NaN where there is none."""

    labels: list[str]  # as the screen would name them; never the control
    contexts: list[str] | None  # of each line; None if the lines hold for every context
    effect: Floats  # float32, lines × genes
    scale: Floats | None = None  # the predictor's own uncertainty: positive, or NaN

    def lines(self, rows: pd.DataFrame) -> np.ndarray:
        """The line of each of the `rows` (with `perturbation`, and maybe `context`), or -1."""
        if self.contexts is None or "context" not in rows:
            return pd.Index(self.labels).get_indexer(rows["perturbation"])
        mine = pd.MultiIndex.from_arrays([self.labels, self.contexts])
        return mine.get_indexer(pd.MultiIndex.from_frame(rows[["perturbation", "context"]]))


def align(result: Result, predictions: Any, *, scale: Any = None) -> Predictions:
    """Line up a DataFrame of effects, perturbations × genes."""

    def table(frame: pd.DataFrame) -> Floats:
        out = np.full((len(frame), len(result.genes)), np.nan, dtype=np.float32)
        for gene, values in zip(frame.columns, frame.to_numpy(np.float32).T, strict=True):
            out[:, result.genes.find(gene)] = values[:, None]
        return out

    predictions = predictions[[bool(label) for label in result.labels(predictions.index)]]
    own = None if scale is None else table(scale.loc[predictions.index])
    return Predictions(result.labels(predictions.index), None, table(predictions), own)
