"""Methods side by side, over levels and repeated splits, and the check on negative controls."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from scpconf import _log
from scpconf._data._labels import CONTROL, factorize
from scpconf._steps import _conformal, _descendants, _effects, _predictors, _roles
from scpconf._steps._evaluate import Tally, describe, population_of
from scpconf._steps._given import reference_labels
from scpconf._steps._run import Run

_PRETEND = "negative control"
_MAX_GROUPS = 50  # random groups of control cells in one round


def table(
    run: Run,
    variants: Mapping[str, Mapping[str, Any]],
    alphas: Sequence[float],
    seeds: Sequence[int],
    population: str,
    by_cells: bool,
    negative_controls: str | None,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Run each variant at each level on each split. All variants see the same splits."""
    effects, options = _conformal.split_options(options)
    for variant in variants.values():
        for alpha in alphas:
            _conformal.rule_of(_conformal.split_options({**options, **variant, "alpha": alpha})[1])
    if len(seeds) > 1 and negative_controls is None and not any(_is_random(options | {**v}) for v in variants.values()):
        raise ValueError("`n_splits` repeats a random split, and this one is fixed. Pass split=(0.1, 0.81, 0.09), say.")
    _effects.ensure(run, **effects)
    if by_labels := (labels := options.pop("labels", None)) is not None:
        reference_labels(run, labels)
    if negative_controls is not None:
        population = "negative controls"
        if not all(_predictors.is_zero({**options, **variant}.get("predictions")) for variant in variants.values()):
            raise ValueError("Negative controls have no predictions. Check them with the zero predictor.")

    tallies: dict[tuple[str, float], Tally] = defaultdict(Tally)
    heads = {}
    for seed in _log.progress(seeds, "comparing methods"):
        rounds = [(run.branch(), {})] if negative_controls is None else _pretend(run, negative_controls, seed)
        for base, forced in rounds:
            shared = options | forced | {"rng": seed}
            roles = _roles.assign(base.result, shared.get("split", "loo"), shared.get("trained_on"), seed)
            _descendants.ensure(base, roles == "test")  # once, for all variants
            for name, variant in variants.items():
                trial = base.branch()
                for alpha in alphas:
                    _conformal.compute(trial, **{**shared, **variant, **forced, "alpha": alpha})
                    result = trial.result
                    counted = population_of(result, "any" if forced else population, by_labels)
                    tallies[name, alpha].add(result, counted, alpha)
                    heads[name, alpha] = describe(result.params[_conformal.STEP], name, population)
    return pd.DataFrame(
        [heads[key] | line for key, tally in tallies.items() for line in tally.lines(by_cells, seeds[0])]
    )


def _is_random(options: Mapping[str, Any]) -> bool:
    fixed = isinstance(options.get("split", "loo"), str | Mapping | pd.Series)
    return not fixed or _predictors.is_fitted_here(options.get("predictions"))


def _pretend(run: Run, grouping: str, seed: int) -> Iterator[tuple[Run, dict[str, Any]]]:
    """Two rounds. In each, half of the control groups play test perturbations, and the others stay the control.

    They then share the error of the control mean with the calibration rows, as a real perturbation does.
    """
    _, design = run.cells("A check on negative controls")
    if design.settled["against"] != "control":
        raise ValueError("A check on negative controls needs control cells. Name a `control`.")
    rng, controls = np.random.default_rng(seed), np.flatnonzero(design.row == CONTROL)
    if grouping == "random":
        groups, names = _random_groups(design.context[controls], run, rng, seed)
    else:
        groups, names = factorize(run.screen.obs(grouping, "negative_controls").iloc[controls])
    if len(names) < 2:
        raise ValueError(
            f"The control cells form {len(names)} groups by {grouping!r}, and at least 2 are needed. "
            "Pass the column of guides as `negative_controls`, or 'random' if there are enough control cells."
        )
    turn = rng.permutation(len(names)) % 2 if grouping != "random" else np.arange(len(names)) % 2
    real = run.result.rows["perturbation"].to_numpy(object)
    labels = np.append(real, np.array([None]))[design.row.clip(-1)]
    pretend = np.array([f"{_PRETEND} {name.replace('+', ' ')}" for name in names], dtype=object)
    targets = dict(zip(real, run.result.rows["targets"], strict=True)) | dict.fromkeys(pretend, "")
    for half in (0, 1):
        labels[controls] = np.where((groups >= 0) & (turn[groups] == half), pretend[groups], _PRETEND)
        trial = run.branch()
        trial.screen = replace(run.screen, overrides={_PRETEND: pd.Series(labels.copy())})
        _effects.ensure(trial, pert_key=_PRETEND, control=_PRETEND, targets=targets, separator="")
        split = {
            label: "test" if label in set(pretend) else "calibration" for label in trial.result.rows["perturbation"]
        }
        if "test" not in split.values():
            raise ValueError("No group of control cells reaches `min_cells`. Lower it, or use larger groups.")
        yield trial, {"split": split}


def _random_groups(context: np.ndarray, run: Run, rng: np.random.Generator, seed: int) -> tuple[np.ndarray, list[str]]:
    """Groups of control cells as large as real perturbations, but small enough for at least six in a context."""
    groups, n_groups = np.full(len(context), -1), 0
    real = run.result.rows["n_cells"] + run.result.rows.get("tested_n_cells", 0)
    for k in np.unique(context):
        cells = rng.permutation(np.flatnonzero(context == k))
        ends = np.cumsum(np.minimum(rng.choice(real, 2 * _MAX_GROUPS), max(len(cells) // 6, 1)))
        ends = ends[ends <= len(cells)]
        groups[cells[: ends[-1]]] = n_groups + np.searchsorted(ends, np.arange(ends[-1]), side="right")
        n_groups += len(ends)
    return groups, [f"{seed}.{k}" for k in range(n_groups)]
