"""What the user asked of `tl.perturbation_effects` (`EffectOptions`), and what reading the screen showed (`Facts`)."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from scpconf._io.names import BETWEEN_COLUMNS, text
from scpconf._io.units import UNIT_NAMES, Aggregate, Kind, UnitName
from scpconf._util.arguments import AUTO, Control, GuideSource, Moi, OneOrMore, Seed, Targets, as_list
from scpconf._util.checks import check_choice, check_count, check_number, seed_of
from scpconf._util.options import Options, Params


@dataclass(frozen=True, kw_only=True)
class EffectOptions(Options):
    """How to read a screen, as the user asked. `tl.perturbation_effects` describes each option."""

    step = "perturbation_effects"
    pert_key: str | None = None
    control: Control = None
    layer: str | None = None
    normalize: bool | Literal["auto", "robust"] = "auto"
    unit: UnitName = "auto"
    aggregate: Aggregate = "auto"
    flip_sign: bool | Literal["auto"] = "auto"
    size_key: str | None = None
    effect: Literal["difference", "lfc"] = "difference"
    fold_change: Literal["counts", "scanpy"] = "counts"
    pseudocount: float = 0.5
    gene_symbols: str | None = None
    targets: Targets = None
    separator: str | None = "+"
    guide_key: str | None = AUTO
    guides: GuideSource = None
    exclude_guides: OneOrMore | None = None
    min_guide_umis: float | Literal["auto"] = "auto"
    multiplets: Literal["auto", "keep"] = "auto"
    moi: Moi = "auto"
    adjust: Literal["auto"] | None = "auto"
    covariates: OneOrMore | None = None
    batch_key: str | None = None
    context_key: str | None = None
    replicate_key: str | None = None
    n_cells_key: str | None = None
    variance_layer: str | None = None
    min_cells: int = 10
    split_cells: bool = False
    rng: Seed = 0

    def __post_init__(self) -> None:
        """Turn a list of columns into the one name under which `Screen.obs` gives their combinations."""
        for name in ("batch_key", "context_key", "replicate_key"):
            if isinstance(keys := getattr(self, name), list | tuple):
                object.__setattr__(self, name, BETWEEN_COLUMNS.join(dict.fromkeys(map(str, keys))) or None)
        self.check()

    def check(self) -> None:
        """Check what can be checked without the screen."""
        normalize = bool(self.normalize) if isinstance(self.normalize, np.bool_) else self.normalize
        check_choice("normalize", normalize, ("auto", True, False, "robust"))
        if normalize == "robust" and self.size_key is not None:
            raise ValueError("normalize='robust' finds the sizes itself. Drop it, or pass size_key=None.")
        check_choice("adjust", self.adjust, ("auto", None))
        check_choice("moi", self.moi, ("auto", "low", "high"))
        check_choice("multiplets", self.multiplets, ("auto", "keep"))
        if self.min_guide_umis != "auto":
            check_number("min_guide_umis", self.min_guide_umis, 1)
        if not isinstance(self.guides, str | pd.DataFrame | AnnData | None):
            raise TypeError("`guides` must be a key of `.obsm`, a modality's name, or a DataFrame of cells × guides.")
        if self.guides is not None and self.pert_key is not None:
            raise ValueError("Both `pert_key` and `guides` say which cell has which perturbation. Drop one.")
        if isinstance(self.pert_key, pd.DataFrame):
            raise TypeError("`pert_key` names a column of labels. Pass a matrix of cells × guides as `guides=`.")
        check_choice("unit", self.unit, UNIT_NAMES)
        check_choice("aggregate", self.aggregate, ("auto", "mean", "sum"))
        check_choice("flip_sign", self.flip_sign, ("auto", True, False))
        if normalize in (True, "robust") and self.unit not in ("auto", "counts"):
            raise ValueError(f"`normalize=True` is for counts, and unit={self.unit!r} says otherwise. Drop one.")
        check_choice("effect", self.effect, ("difference", "lfc"))
        check_choice("fold_change", self.fold_change, ("counts", "scanpy"))
        check_number("pseudocount", self.pseudocount, 0)
        check_count("min_cells", self.min_cells, 0)
        if self.control_labels == [] and not self.values_are_effects:
            raise ValueError("`control` is empty. Name the control's label, or leave `control` out to have it found.")
        if not isinstance(self.targets, Mapping | pd.Series | pd.DataFrame | str | os.PathLike | None):
            raise TypeError(
                "`targets` must be a mapping from label to target gene, a table or its path, or a column's name."
            )

    @property
    def values_are_effects(self) -> bool:
        """Whether the user said, by `control=False`, that the values are effects already and need no control."""
        return self.control is False or self.control is np.False_

    @cached_property
    def control_labels(self) -> list[str] | None:
        """The labels that were named as the control; `None` where they are to be found."""
        if self.control is None:
            return None
        return [] if self.values_are_effects else sorted({text(label) for label in as_list(self.control)})

    @cached_property
    def targets_by_label(self) -> str | dict[str, str] | None:
        """`targets` as a string (a column's name or a path), or as a mapping from label to targets joined by `+`.

        It is `None` where `targets` is missing, a DataFrame or a path object.
        """
        if not isinstance(self.targets, Mapping | pd.Series):
            return self.targets if isinstance(self.targets, str) else None
        return {text(label): "+".join(map(text, as_list(genes))) for label, genes in self.targets.items()}

    @property
    def covariate_names(self) -> list[str]:
        """The columns to adjust for by slopes. Replicates need none, since each is compared with its own controls."""
        names = [] if self.covariates is None else dict.fromkeys(map(str, as_list(self.covariates)))
        return [name for name in names if name != self.replicate_key]

    @property
    def excluded_guides(self) -> list[str]:
        """The names of the guides to leave out."""
        return [] if self.exclude_guides is None else sorted(set(map(text, as_list(self.exclude_guides))))

    @cached_property
    def seed(self) -> int:
        """The seed that `rng` stands for."""
        return seed_of(self.rng)

    def fewest_cells(self, has_variance: bool) -> int:
        """The number of cells below which a group is skipped.

        It is `min_cells`, but at least 2 where a variance is needed, and 4 where the cells are split into halves.
        """
        return max(self.min_cells, 4 if self.split_cells else 2 if has_variance else 1)

    @classmethod
    def from_params(cls, params: Params) -> Self:
        """Rebuild the options from stored parameters. This is the reverse of `to_params`."""
        options = cls.among(params)
        if options.get("control") == []:
            options["control"] = False
        options |= {name: None for name in ("guide_key", "adjust") if options.get(name) == ""}
        if isinstance(targets := options.get("targets"), dict):
            options["targets"] = (
                pd.DataFrame(targets)
                if "guide" in targets
                else dict(zip(targets["labels"], targets["genes"], strict=True))
            )
        return cls(**options)

    def to_params(self) -> Params:
        """The options as they are stored."""
        params = super().to_params()
        params["control"] = self.control_labels
        params["guide_key"], params["adjust"] = self.guide_key or "", self.adjust or ""
        params["covariates"] = self.covariate_names or None
        params["exclude_guides"] = self.excluded_guides or None
        params["guides"] = self.guides if isinstance(self.guides, str | None) else "a table"
        params["separator"] = self.separator or ""
        params["split_cells"] = bool(self.split_cells)
        params["rng"] = self.seed
        if isinstance(targets := self.targets_by_label, dict):  # as two lists, so that no label becomes a key in `.uns`
            params["targets"] = {"labels": list(targets), "genes": list(targets.values())}
        elif isinstance(self.targets, pd.DataFrame):  # a library, as it was read
            params["targets"] = self.targets.to_dict("list")
        return params


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What reading the screen showed."""

    # The values in use for the matching options, whether the user gave them or they were detected
    pert_key: str | None = None
    controls: Sequence[str] = ()
    layer: str | None = None
    gene_symbols: str | None = None
    n_cells_key: str | None = None
    variance_layer: str | None = None
    guide_column: str | None = None

    against: Literal["control", "rest", "nothing"] = "control"  # what the perturbations are compared with
    rows_are: Literal["cells", "groups"] = "cells"  # what the matrix rows are
    normalized: bool = False  # whether the matrix holds counts, which are normalised and logged as they are read
    unit_used: Kind | None = None  # the unit that the matrix was taken to be in
    from_counts: bool = False  # whether the values go back to counts, normalised here or before
    log_base: float = math.e
    log_total: float | None = None  # the total that the cells of a logged matrix had been scaled to
    were_sums: bool = False  # whether the matrix held sums, which were divided by their numbers of cells
    flipped: bool = False  # whether the effects' signs were turned, as for values that are control minus cell
    has_variance: bool = False  # whether the variance among cells is known, from the cells or from a layer
    separators: Sequence[str] = ("+",)  # what joins the parts of a combination in the labels
    reserved_genes: Sequence[str] = ()  # genes whose names are words for control, or for no label
    non_negative: bool = False  # whether the values cannot be negative, like counts and log expression
    high_moi: bool = False
    shares_control: bool = False  # whether all contexts, such as doses, use the same control cells
    label_hash: str = ""  # shows later whether the column of labels has changed
    n_dropped: int = 0  # the number of matrix rows that were left out
    adjusted_columns: Sequence[str] = ()  # of `.obs`: they were set before the perturbation, and no option names them
    examined_columns: Sequence[str] = ()  # of `.obs`: those that can explain a hit
    applied: Mapping[str, Any] = field(default_factory=dict)  # the options that `adjust` set
    fingerprint: Mapping[str, str] = field(default_factory=dict)  # `Design.fingerprint` when the effects were measured

    @property
    def counts_cells(self) -> bool:
        """Whether the number of cells behind each perturbation is known."""
        return self.rows_are == "cells" or self.n_cells_key is not None

    @property
    def to_natural_log(self) -> float:
        """The factor that turns the values that are analysed into natural logs."""
        return math.log(self.log_base)


def to_record(asked: EffectOptions, facts: Facts) -> Params:
    """Merge options and facts into the one record that is stored.

    An option that was `None` takes the value that was found for it, and is listed under "detected".
    """
    options = asked.to_params()
    found = {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(facts).items()}
    found["control"] = found.pop("controls") or options["control"]
    detected = [name for name, value in options.items() if value is None and found.get(name) is not None]
    return {
        name: value
        for name, value in (options | found | {"detected": detected}).items()
        if value is not None and value != {} and not (name.endswith("_columns") and not value)
    }


def from_record(record: Params) -> tuple[EffectOptions, Facts]:
    """Split a stored record into options and facts. This is the reverse of `to_record`."""
    found = {fact.name: record[fact.name] for fact in fields(Facts) if fact.name in record}
    record = {"multiplets": "keep", "adjust": "", "fold_change": "scanpy"} | record  # absent before layout 3
    asked = EffectOptions.from_params(record | dict.fromkeys(record.get("detected", ())))
    return asked, Facts(controls=record.get("control", ()), **found)
