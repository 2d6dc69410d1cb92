"""One analysis in memory, and which step wrote which part of it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scpconf import _log
from scpconf._data._design import context_positions
from scpconf._data._genes import Genes
from scpconf._data._labels import canonical, text

# Each step: the steps it rests on, and the names of the arrays and columns it writes.
STEPS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "perturbation_effects": ((), ()),  # it starts a new result
    "embedding": (("perturbation_effects",), ("embedding",)),
    "local_icp": (("perturbation_effects",), ("distance", "parents", "icp_status", "icp_pvalue")),
    "affected_genes": (("perturbation_effects",), ("de", "statistic", "n_affected")),
    "descendants": (("affected_genes",), ("descendant", "n_descendants", "n_upstream")),
    "contamination": (("descendants",), ("delta", "n_cal")),
    "selective_conformal": (
        ("descendants", "contamination"),
        (
            *("role", "predicted", "scale", "excluded"),
            *("lower", "upper", "pvalue", "fallback", "effective_size", "threshold", "coverage_floor"),
        ),
    ),
}


@dataclass
class Result:
    """One analysis in memory. Steps change this, never the AnnData, which is written once they have all succeeded.

    Arrays are replaced, never changed in place: they may be the very arrays that the AnnData holds. What the user
    handed to a step is kept under a name that starts with `given_`, so that the step can be computed again.
    """

    rows: pd.DataFrame  # a perturbation (in a context) per line
    genes: Genes
    contexts: list[str] = field(default_factory=list)
    pairs: dict[str, Any] = field(default_factory=dict)  # rows × genes
    per_gene: dict[str, NDArray[Any]] = field(default_factory=dict)  # contexts (at least one) × genes
    features: dict[str, Any] = field(default_factory=dict)  # genes × anything
    graphs: dict[str, Any] = field(default_factory=dict)  # sparse, genes × genes
    skipped: pd.DataFrame = field(default_factory=pd.DataFrame)
    params: dict[str, dict[str, Any]] = field(default_factory=dict)  # of the steps whose output is here
    pending: dict[str, dict[str, Any]] = field(default_factory=dict)  # of dropped steps, for when they run again

    def copy(self) -> Result:
        """A result that can take further steps without touching this one. The arrays are shared."""
        names = ("pairs", "per_gene", "features", "graphs", "params", "pending")
        holders: dict[str, Any] = {name: dict(getattr(self, name)) for name in names}
        return replace(self, rows=self.rows.copy(), **holders)

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A pair array, loaded if it is lazy."""
        self.pairs[name] = np.asarray(self.pairs[name])
        return self.pairs[name]

    def drop(self, step: str) -> None:
        """Forget the output of a step and of all that rest on it, but not their options."""
        if step in self.params:
            self.pending[step] = self.params.pop(step)
        for name in STEPS[step][1]:
            for holder in (self.pairs, self.per_gene, self.features, self.graphs):
                holder.pop(name, None)
        self.rows = self.rows.drop(columns=list(STEPS[step][1]), errors="ignore")
        for later, (needs, _) in STEPS.items():
            if step in needs:
                self.drop(later)
        if step == "local_icp":  # only some options make these rest on the distances
            for later, option in (("descendants", "rule"), ("selective_conformal", "method")):
                if self.params.get(later, {}).get(option) == "distance":
                    self.drop(later)

    def record(self, step: str, params: Mapping[str, Any]) -> None:
        """Note that a step's output is here. A value of `None` is not stored."""
        self.pending.pop(step, None)
        self.params[step] = {name: value for name, value in params.items() if value is not None}

    def options(self, step: str, defaults: Mapping[str, Any]) -> dict[str, Any]:
        """The options that the step was last run with, else the defaults."""
        last = self.params.get(step, self.pending.get(step, {}))
        return {name: last.get(name, default) for name, default in defaults.items()}

    def require(self, step: str) -> dict[str, Any]:
        """The parameters of a step that must have run."""
        if step not in self.params:
            why = "was dropped when an earlier step ran again" if step in self.pending else "is not stored"
            raise KeyError(f"The result of `tl.{step}` {why}. Run `sc_cp.tl.{step}(adata)` first.")
        return self.params[step]

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and genes."""
        return len(self.rows), len(self.genes)

    @property
    def row_context(self) -> NDArray[np.int64]:
        """Each row's line in the per-gene arrays."""
        return context_positions(self.rows, self.contexts)

    def measures(self, rows: pd.DataFrame) -> NDArray[np.bool_]:
        """Whether each line of a table of `perturbation`, and maybe `context`, is one of the rows here."""
        return pd.MultiIndex.from_frame(rows).isin(pd.MultiIndex.from_frame(self.rows[list(rows)]))

    def by_context(self) -> list[Any]:
        """The rows of each context: a slice where they lie together, so that indexing copies nothing."""
        found = [np.flatnonzero(self.row_context == k) for k in range(max(len(self.contexts), 1))]
        return [slice(r[0], r[-1] + 1) if len(r) and r[-1] - r[0] == len(r) - 1 else r for r in found]

    @property
    def row_names(self) -> pd.Index:
        """Labels, followed by their context where there are contexts."""
        names = self.rows["perturbation"].astype(str)
        return pd.Index((names + " | " + self.rows["context"].astype(str) if self.contexts else names).tolist())

    def targets(self, *, complete: bool = False) -> list[NDArray[np.int64]]:
        """Positions of each row's measured targets. With `complete`, none unless all its targets are measured."""
        found = (self.genes.match_targets(joined) for joined in self.rows["targets"])
        return [matched[:0] if complete and others else matched for matched, others in found]

    def label(self, name: Any) -> str:
        """What a perturbation that the user names is called here; empty for the control."""
        effects = self.params["perturbation_effects"]
        return canonical(name, effects.get("separators", ["+"]), effects.get("control", ()))

    def labels(self, names: Iterable[Any]) -> list[str]:
        """`label` of each name. One that is a stored label as it stands is left alone."""
        known = set(self.rows["perturbation"])
        return [text(name) if text(name) in known else self.label(name) for name in names]

    def select(self, perturbations: Any) -> NDArray[np.int64]:
        """Rows of one perturbation or several, in the order asked for; all of them for `None`."""
        if perturbations is None:
            return np.arange(len(self.rows))
        asked = list(perturbations) if pd.api.types.is_list_like(perturbations) else [perturbations]
        rows = self.rows.groupby("perturbation", observed=True).indices
        labels = dict(zip(self.labels(asked), asked, strict=True))
        for label, name in labels.items():
            if label in rows:
                continue
            if len(self.skipped) and len(reason := self.skipped["reason"][self.skipped["perturbation"] == label]):
                raise KeyError(f"{name!r} was skipped ({reason.iloc[0]}): its effects are unknown. Lower `min_cells`.")
            cause = f"No perturbation {name!r}" if label else f"{name!r} is the control, which has no effects"
            raise KeyError(f"{cause}. The perturbations are {_log.listing(rows)}.")
        return np.array([row for label in labels for row in rows[label]], dtype=np.int64)
