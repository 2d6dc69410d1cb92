"""The types of the arguments that users pass."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from scpconf.core._types import Array

if TYPE_CHECKING:
    from mudata import MuData


class Regressor(Protocol):
    """A model in the manner of scikit-learn."""

    def fit(self, features: Array, effects: Array, /) -> Self:
        """Learn the effects from the features."""

    def predict(self, features: Array, /) -> Array:
        """The effects for these features."""


class Keep(Enum):
    """The default of an earlier step's option in a later step's signature: leave the option as it is."""

    KEEP = "keep"

    def __repr__(self) -> str:
        return "<as before>"


KEEP = Keep.KEEP
AUTO = "auto"

Data: TypeAlias = "AnnData | MuData"
FilePath: TypeAlias = str | os.PathLike[str]
OneOrMore: TypeAlias = str | Sequence[str]
Seed: TypeAlias = int | np.random.Generator | None
Control: TypeAlias = str | int | Sequence[str] | Literal[False] | None
Targets: TypeAlias = "FilePath | pd.DataFrame | Mapping[str, str | Sequence[str]] | None"
GuideSource: TypeAlias = "str | pd.DataFrame | AnnData | None"
Moi: TypeAlias = Literal["auto", "low", "high"]
Split: TypeAlias = Literal["loo"] | Sequence[float] | Mapping[str, str]
Delta: TypeAlias = "str | float | Sequence[float] | Array | Mapping[str, float] | pd.Series"
Pathways: TypeAlias = "Mapping[str, OneOrMore | Mapping[str, float]] | pd.DataFrame | str | os.PathLike[str]"
Features: TypeAlias = "str | pd.DataFrame | AnnData"
GeneSets: TypeAlias = "Mapping[str, OneOrMore] | pd.DataFrame | Array"
ModelOutput: TypeAlias = "pd.DataFrame | AnnData | Mapping[str, object] | tuple[object, ...] | FilePath"
Predictor: TypeAlias = "ModelOutput | Regressor | None"
Uncertainty: TypeAlias = "ModelOutput | Array | None"


def as_list(value: object) -> list[object]:
    """The items of a list-like argument, or the one value that was passed in its place."""
    if pd.api.types.is_list_like(value):
        return list(value)  # type: ignore[call-overload, no-any-return]
    return [value]


def without(keywords: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """The keywords other than these."""
    return {name: value for name, value in keywords.items() if name not in names}
