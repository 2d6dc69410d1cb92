"""One analysis in memory. It never changes: a step returns an `Output`, and the runner makes a new result with it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._design.design import context_positions, row_names
from scpconf._guides.labels import canonical
from scpconf._io.genes import Genes
from scpconf._io.matrix import Stored
from scpconf._io.names import BETWEEN_VALUES, text
from scpconf._io.options import EffectOptions, Facts
from scpconf._io.units import SHARE_OF_CELLS
from scpconf._tally.columns import GeneColumns
from scpconf._util.arguments import as_list
from scpconf._util.findings import Finding
from scpconf._util.messages import listing, nearest
from scpconf._util.options import Options, Params
from scpconf.core._types import Array, Bools, Floats, Ints, Rows, Texts

SomeOptions = TypeVar("SomeOptions", bound=Options)

Value = TypeVar("Value")

IS_EMPTY = "is_empty"  # the per-gene array that marks the genes which share a column
# The steps that a public function of another name runs
FUNCTION_OF = {"noise": "affected_genes", "tests": "affected_genes"}


@dataclass(frozen=True, kw_only=True)
class Output:
    """What a step gives, by the part of the result that it goes to. `None` takes away what is stored there."""

    pairs: Mapping[str, Stored | None] = field(default_factory=dict)
    per_gene: Mapping[str, Array | None] = field(default_factory=dict)
    features: Mapping[str, Array] = field(default_factory=dict)
    graphs: Mapping[str, sparse.csr_matrix | None] = field(default_factory=dict)
    rows: Mapping[str, Array | int] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame | None] = field(default_factory=dict)
    notes: Params = field(default_factory=dict)  # what the step found, to record beside its options

    def __or__(self, other: Output) -> Output:
        return Output(**{part: {**mine, **getattr(other, part)} for part, mine in vars(self).items()})


@dataclass(frozen=True, kw_only=True)
class Result:
    """The effects, and what later steps made of them.

    Its arrays may be the very ones that the AnnData holds, so nothing may write into them. What the user handed to a
    step is kept under a name that starts with `given_`, so that the step can be computed again.
    """

    rows: pd.DataFrame  # a perturbation (in a context) per line
    genes: Genes
    asked: EffectOptions = field(default_factory=EffectOptions)
    facts: Facts = field(default_factory=Facts)
    contexts: list[str] = field(default_factory=list)
    pairs: Mapping[str, Stored] = field(default_factory=dict)  # rows × genes. These and the features may be lazy
    per_gene: Mapping[str, Array] = field(default_factory=dict)  # contexts (at least one) × genes
    per_row: Mapping[str, Array] = field(default_factory=dict)  # rows × anything
    features: Mapping[str, Stored] = field(default_factory=dict)  # genes × anything
    graphs: Mapping[str, sparse.csr_matrix] = field(default_factory=dict)  # sparse, genes × genes
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # about some pairs, which they find by name
    # Gives each guide's mean for any pairs. It is never stored, and is let go once the hits have taken theirs.
    guide_means: Callable[[Ints, Ints], pd.DataFrame] | None = None
    skipped: pd.DataFrame = field(default_factory=pd.DataFrame)
    # A control guide (in a context) per line; their effects are the features `control_effect`
    control_guides: pd.DataFrame = field(default_factory=pd.DataFrame)
    findings: tuple[Finding, ...] = ()
    params: Mapping[str, Params] = field(default_factory=dict)  # the records of the later steps whose output is here
    pending: Mapping[str, Params] = field(default_factory=dict)  # the records of dropped steps, for when they run again
    check: pd.DataFrame | str = ""  # of readouts and of a report, which keep no cells: its table, or why there is none
    n_left_out: int = 0  # empty genes that are not among `genes`: see `empty_genes.py`
    _loaded: dict[str, Array] = field(default_factory=dict, init=False, repr=False)

    def __getitem__(self, name: str) -> Array:
        """Return a pair array or a feature, loaded if it is lazy."""
        if name not in self._loaded:
            self._loaded[name] = np.asarray(self.features[name] if name in self.features else self.pairs[name])
        return self._loaded[name]

    def plus(self, options: Options, output: Output) -> Result:
        """A result that also holds a step's output, and the record of its options."""
        return replace(
            self,
            rows=self.rows.assign(**output.rows) if output.rows else self.rows,
            pairs=_merged(self.pairs, output.pairs),
            per_gene=_merged(self.per_gene, output.per_gene),
            features=_merged(self.features, output.features),
            graphs=_merged(self.graphs, output.graphs),
            tables=_merged(self.tables, output.tables),
            params={**self.params, options.step: _merged(options.to_params(), output.notes)},
            pending=_merged(self.pending, {options.step: None}),
            check=self.check if options.step == "shrink_effects" else self._outdated_check(),
        )

    def _outdated_check(self) -> str:
        """Return what is left of the check once a step that it reads has run again: why there is none."""
        if isinstance(self.check, str):
            return self.check
        return (
            f"The verdict on this result was '{self.check.attrs['level']}', but it has been analysed anew since, and "
            "holds no cells for another check. Start from the screen."
        )

    def without(self, step: str, names: Collection[str]) -> Result:
        """A result that lacks a step's output, but remembers its options."""
        gone = dict.fromkeys(names)
        return replace(
            self,
            rows=self.rows.drop(columns=list(names), errors="ignore"),
            pairs=_merged(self.pairs, gone),
            per_gene=_merged(self.per_gene, gone),
            features=_merged(self.features, gone),
            graphs=_merged(self.graphs, dict.fromkeys(key for name in names for key in self.graph_names(name))),
            findings=tuple(found for found in self.findings if found.step != step),
            params=_merged(self.params, {step: None}),
            pending={**self.pending, step: self.params[step]},
        )

    def of_genes(self, genes: Ints) -> Result:
        """The result on some of its genes."""
        return replace(
            self,
            genes=self.genes.take(genes),
            pairs={name: np.asarray(array[:, genes]) for name, array in self.pairs.items()},
            features={name: array[genes] for name, array in self.features.items()},
            per_gene={name: array[:, genes] for name, array in self.per_gene.items()},
        )

    def last_params(self, step: str) -> Params:
        """What the step recorded when it last ran, even if its output has been dropped since."""
        return self.params.get(step, self.pending.get(step, {}))

    def options(self, kind: type[SomeOptions]) -> SomeOptions:
        """The options that a step was last run with, else the defaults."""
        return kind.from_params(self.last_params(kind.step))

    def require(self, step: str) -> Params:
        """Return the record of a step, or raise an error that says how to run it if its output is not here."""
        if step not in self.params:
            why = "was dropped when an earlier step ran again" if step in self.pending else "is not stored"
            name = FUNCTION_OF.get(step, step)
            raise KeyError(f"The result of `tl.{name}` {why}. Run `sc_cp.tl.{name}(adata)` first.")
        return self.params[step]

    def graph_names(self, kind: str) -> list[str]:
        """Return the keys in `graphs` of one kind of graph: one for each context, ending in the context's position."""
        return [f"{kind}_{k}" for k in range(len(self.contexts))] or [kind]

    @property
    def applied(self) -> EffectOptions:
        """The options of the effects as they were used: those asked for, overridden by those that `adjust` set."""
        return replace(self.asked, **self.facts.applied)

    @property
    def has_effects(self) -> bool:
        """Whether the first step has run."""
        return "effect" in self.pairs

    @property
    def has_variances(self) -> bool:
        """Whether the spread among each row's cells is known."""
        return "variance" in self.pairs

    @property
    def has_errors(self) -> bool:
        """Whether the effects have standard errors: from their variances, or from another tool's table."""
        return self.has_variances or "table_error" in self.pairs

    @property
    def readout_units(self) -> Texts | None:
        """The unit of each readout; `None` in a result of genes."""
        return self.per_gene["unit"][0] if "unit" in self.per_gene else None

    @property
    def is_amount(self) -> Bools:
        """Marks the readouts that are amounts, and no cell states. Their zero is not a floor that most cells lie at."""
        return np.zeros(len(self.genes), bool) if self.readout_units is None else self.readout_units != SHARE_OF_CELLS

    @property
    def has_guide_noise(self) -> bool:
        """Whether noise between guides was estimated, and is allowed for."""
        return "guide_noise" in self.per_gene

    @property
    def n_contexts(self) -> int:
        """The number of contexts, or 1 without any. The per-gene arrays have a line for each."""
        return max(len(self.contexts), 1)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of genes."""
        return len(self.rows), len(self.genes)

    @property
    def shape_in_all(self) -> tuple[int, int]:
        """The numbers of rows and of genes, counting any empty genes that were left out."""
        return len(self.rows), len(self.genes) + self.n_left_out

    @cached_property
    def columns(self) -> GeneColumns | None:
        """Which genes share a column because they have no counts; `None` where each has its own."""
        is_empty = self.per_gene.get(IS_EMPTY)
        return None if is_empty is None or is_empty[0].sum() < 2 else GeneColumns(is_empty[0].astype(bool))

    @property
    def has_predictor(self) -> bool:
        """Whether the intervals are centred on predictions, and not on zero.

        A standalone result has `predicted` even if it is all zeros, so the step's record is read too.
        """
        return "predicted" in self.pairs and self.params.get("selective_conformal", {}).get("predictions") != "zero"

    @property
    def tested_control_mean(self) -> Floats:
        """Contexts × genes: the mean of the control cells that the tests see."""
        return self.per_gene.get("tested_control_mean", self.per_gene["control_mean"])

    @cached_property
    def row_context(self) -> Ints:
        """Each row's line in the per-gene arrays."""
        return context_positions(self.rows, self.contexts)

    def measures(self, rows: pd.DataFrame) -> Bools:
        """Whether each line of a table of `perturbation`, and maybe `context`, is one of the rows here."""
        return np.asarray(pd.MultiIndex.from_frame(rows).isin(pd.MultiIndex.from_frame(self.rows[list(rows)])))

    def context_position(self, context: object) -> int:
        """Return the position of a context that the user names, or gives as one value for each of its columns."""
        if not self.contexts:
            raise ValueError("There are no contexts to choose from. Name their column in `context_key=`.")
        if (name := BETWEEN_VALUES.join(map(text, as_list(context)))) not in self.contexts:
            raise KeyError(f"No context {name!r}. Pass one of {listing(self.contexts, 20)}.")
        return self.contexts.index(name)

    def by_context(self) -> list[Rows]:
        """The rows of each context: a slice where they lie together, so that indexing copies nothing."""
        context = self.row_context
        parts: list[Rows] = []
        for k in range(self.n_contexts):
            rows = np.flatnonzero(context == k)
            together = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1
            parts.append(slice(rows[0], rows[-1] + 1) if together else rows)
        return parts

    def numbers_of_cells(self, rows: Rows) -> list[Floats]:
        """Return the numbers of cells of some rows, and of their controls; 1 where those are not known."""
        return [self.rows[name].fillna(1).to_numpy(np.float64)[rows] for name in ("n_cells", "n_control")]

    def positions(self, rows: Rows) -> Ints:
        """Turn a slice or another index of rows into an array of their positions."""
        return np.arange(len(self.rows))[rows]

    def has_role(self, role: str) -> Bools:
        """Mark the rows that have this role: "train", "calibration" or "test"."""
        return np.asarray(self.rows["role"] == role)

    @cached_property
    def row_names(self) -> pd.Index:
        """Each row's name: its perturbation, followed by its context where there are contexts."""
        return row_names(self.rows)

    def targets(self, *, complete: bool = False) -> list[Ints]:
        """Positions of each row's measured targets. With `complete`, none unless all its targets are measured."""
        names = self.rows["targets"]
        if "listed_target" in self.rows and not complete:  # the gene of a promoter, which only the list of pairs gives
            names = names.where(self.rows["listed_target"] == "", self.rows["listed_target"])
        matches = map(self.genes.match_targets, names.tolist())
        return [measured[:0] if complete and others else measured for measured, others in matches]

    def labels(self, names: Iterable[object]) -> list[str]:
        """Translate the user's names of perturbations into this result's labels. The control gives an empty label."""
        known, facts = set(self.rows["perturbation"]), self.facts
        return [
            text(name)
            if text(name) in known
            else canonical(name, facts.separators, facts.controls, facts.reserved_genes)
            for name in names
        ]

    def select(self, perturbations: object) -> Ints:
        """Rows of one perturbation or several, in the order asked for; all of them for `None`."""
        if perturbations is None:
            return np.arange(len(self.rows))
        asked = as_list(perturbations)
        rows = self.rows.groupby("perturbation", observed=True).indices
        labels = dict(zip(self.labels(asked), asked, strict=True))
        for label, name in labels.items():
            if label in rows:
                continue
            if len(self.skipped) and len(reason := self.skipped["reason"][self.skipped["perturbation"] == label]):
                raise KeyError(f"{name!r} was skipped ({reason.iloc[0]}): its effects are unknown. Lower `min_cells`.")
            cause = f"No perturbation {name!r}" if label else f"{name!r} is the control, which has no effects"
            raise KeyError(f"{cause}.{nearest(name, rows)} The perturbations are {listing(rows)}.")
        return np.array([row for label in labels for row in rows[label]], dtype=np.int64)


def _merged(old: Mapping[str, Value | None], new: Mapping[str, Value | None]) -> dict[str, Value]:
    """Return `old` updated with `new`, without the entries whose value is `None`."""
    return {name: value for name, value in {**old, **new}.items() if value is not None}
