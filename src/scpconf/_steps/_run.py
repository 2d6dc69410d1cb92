"""One call of a `tl` function."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scpconf import _log, _store
from scpconf._data._design import Design
from scpconf._data._reduce import Cells
from scpconf._data._screen import Screen
from scpconf._result import Result


@dataclass
class Run:
    """The screen, and the result being built for it."""

    screen: Screen
    key: str
    stored: Result | None = None
    design: Design | None = None  # set once the stored effects are known to match the screen

    @classmethod
    def open(
        cls,
        data: Any,
        key: str,
        mod: str | None,
        *,
        inherit: bool = True,
        gene_symbols: str | None = None,
        salvage: bool = False,
    ) -> Run:
        """Start from the result under `key`. A new key starts from the steps stored under the default one."""
        screen = Screen.of(data, mod, key)
        stored = _store.load(screen.adata, key, gene_symbols, salvage=salvage)
        if stored is None and inherit:
            with suppress(KeyError, ValueError):  # what cannot be read there is no reason to refuse another key
                stored = _store.load(screen.adata, _store.DEFAULT_KEY)
            if stored is not None:
                _log.info(f"starting from the steps stored under {_store.DEFAULT_KEY!r}")
        return cls(screen, key, stored)

    @property
    def result(self) -> Result:
        """The result so far, once there are effects."""
        if self.stored is None:
            raise KeyError("There are no effects yet. Run `sc_cp.tl.perturbation_effects(adata)` first.")
        return self.stored

    @property
    def standalone(self) -> bool:
        """Whether the object is a result of its own, without the screen that it came from."""
        return _store.is_standalone(self.screen.adata)

    def branch(self) -> Run:
        """A run whose further steps leave this one alone."""
        return Run(self.screen, self.key, self.result.copy(), self.design)

    def cells(self, purpose: str) -> tuple[Cells, Design]:
        """The cells, for a step that must read them again."""
        if self.design is None or not isinstance(self.design.source, Cells):
            raise ValueError(
                f"{purpose} needs single cells, and the rows here are groups. Run it on the screen's cells."
            )
        return self.design.source, self.design


def write(
    data: Any, key: str, copy: bool, mod: str | None, work: Callable[[Run], None], *, inherit: bool = True
) -> Any | None:
    """Do the work, then store its result. Until it has succeeded, `data` is not touched."""
    run = Run.open(data, key, mod, inherit=inherit, salvage=True)  # each step that writes checks the effects first
    adata = run.screen.adata
    if run.standalone and key != _store.DEFAULT_KEY:
        raise ValueError(
            "A result of its own holds one analysis. Drop `key_added`, and pass copy=True to keep this one."
        )
    if not copy and adata.is_view and adata.isbacked:
        raise ValueError(
            "Results cannot be stored on a view of a backed file. Pass copy=True and keep the object that is returned."
        )
    work(run)
    if copy:
        data = adata.to_memory(copy=True) if data is adata and adata.isbacked else data.copy()
        adata = Screen.of(data, run.screen.mod, key).adata
    where = "`.layers`" if run.standalone else f"`.varm['{key}_…']`"
    _log.info(f"writing {', '.join(run.result.pairs)} to {where}, and the parameters to `.uns[{key!r}]`")
    _store.save(adata, key, run.result)
    return data if copy else None


def defaults(step: Callable[..., Any]) -> dict[str, Any]:
    """The options of a step with their defaults, from its signature."""
    parameters = inspect.signature(step).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def seed_of(rng: Any) -> int:
    """A seed that can be stored, from a seed, a generator or `None`."""
    if isinstance(rng, Integral) and 0 <= int(rng) < 2**63:
        return int(rng)
    return int(np.random.default_rng(rng).integers(2**63))


def check_count(name: str, value: Any, least: int) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def token(held_out: NDArray[np.bool_] | None) -> str:
    """Names a set of held-out rows, so that a step can tell whether it ran without them."""
    return "" if held_out is None or not held_out.any() else hashlib.sha1(held_out.tobytes()).hexdigest()
