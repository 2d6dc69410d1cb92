"""The whole of `selective_conformal`: roles, predictions, selection, contamination and intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scpconf import _log
from scpconf._result import Result
from scpconf._steps import _contamination, _descendants, _effects, _icp, _intervals, _predictors, _roles, _selectors
from scpconf._steps._given import reference_labels
from scpconf._steps._intervals import Rule
from scpconf._steps._predictions import Predictions, align, take_lines
from scpconf._steps._run import Run, defaults, seed_of
from scpconf.core._bounds import required_calibration_size
from scpconf.core._effects import Floats

STEP = _intervals.STEP
FITTED_SPLIT = (0.4, 0.5, 0.1)
_USUAL_ALPHA = 0.1


def split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Part the options for the effects that were given from the rest."""
    own = {*(field.name for field in fields(Rule)), *defaults(prepare), *_contamination.DEFAULTS}
    if unknown := sorted(options.keys() - own - _effects.DEFAULTS.keys()):
        raise TypeError(
            f"Unknown option {_log.listing(unknown)}. Those of `tl.perturbation_effects` and `tl.contamination` can be "
            "passed here; for others, call `tl.affected_genes` or `tl.descendants` first."
        )
    # These three are in the signature, where `None` is their default. For the others it takes a stored value back.
    unset = {name for name in ("pert_key", "control", "layer") if options.get(name) is None}
    effects = {name: value for name, value in options.items() if name not in own | unset}
    if effects.get("split_cells") and "rng" in options:
        effects["rng"] = options["rng"]
    return effects, {name: value for name, value in options.items() if name in own}


def compute(run: Run, **options: Any) -> None:
    """Run whichever earlier steps are missing or stale, then calibrate."""
    effects, options = split_options(options)
    rule = rule_of(options)
    _effects.ensure(run, **effects)
    rule = prepare(run, rule, options, **{name: options[name] for name in defaults(prepare) if name in options})
    result = run.result
    check_enough(result, rule.alpha)
    _intervals.add_to(result, rule, _selectors.weighting(run, rule))
    about = result.params[STEP]
    _log.info(f"{1 - rule.alpha:.1%} intervals for {about['holds_for']} pairs; promise: {about['promise']}")


def rule_of(options: Mapping[str, Any]) -> Rule:
    """The rule that the options ask for. A `scale` is there to be used."""
    return Rule.of({**options, "score": "predictor"} if options.get("scale") is not None else options)


def prepare(
    run: Run,
    rule: Rule,
    contamination: Mapping[str, Any],
    *,
    predictions: Any = None,
    scale: Any = None,
    trained_on: Any = None,
    delta: Any = "estimate",
    labels: Any = None,
    split: Any = "loo",
    rng: Any = 0,
) -> Rule:
    """Settle all that `calibrate` reads, and return the rule as it applies to these rows."""
    result, seed, fitted = run.result, seed_of(rng), _predictors.is_fitted_here(predictions)
    if fitted and isinstance(split, str) and split == "loo" and trained_on is None:
        split = FITTED_SPLIT
        _log.info(f"a fitted predictor needs held-out perturbations: split={split}")
    roles = _roles.assign(result, split, trained_on, seed)
    predicted = _predict(run, predictions, scale, roles, rule)

    if rule.method == "distance":
        _icp.ensure(run, roles == "test")
    _descendants.ensure(run, roles == "test")
    if rule.method == "oracle" or labels is not None:
        reference_labels(run, labels)
    before = result.params.get("contamination", {}).get("method", "estimate")
    if isinstance(delta, str) and delta == "estimate" and before not in ("estimate", "given"):
        _log.warning(f"the stored {before!r} δ̂ gives way to the default estimate. Pass delta={before!r} to use it.")
    remembered = result.options("contamination", _contamination.DEFAULTS)
    _contamination.configure(run, delta, {name: contamination.get(name, value) for name, value in remembered.items()})

    result.rows["role"] = roles
    result.pairs |= predicted
    if (excluded := _selectors.exclusions(run, rule.method)) is not None:
        result.pairs["excluded"] = excluded
    kind = "mapping" if isinstance(split, Mapping | pd.Series) else split if isinstance(split, str) else None
    about = {"predictions": _predictors.name_of(predictions), "split": kind or [float(f) for f in split], "rng": seed}
    result.record(STEP, about)
    if rule.score == "normalized" and result.rows["n_cells"].isna().all():
        _log.info("the rows have no cell counts: using score='absolute'")
        return Rule.of(asdict(rule) | {"score": "absolute"})
    return rule


def _predict(run: Run, predictions: Any, scale: Any, roles: NDArray[Any], rule: Rule) -> dict[str, Floats]:
    """The pair arrays `predicted` and `scale`, as far as they are needed."""
    result, found = run.result, {}
    if _predictors.is_fitted_here(predictions):
        targets = result.rows["targets"].tolist()
        found["predicted"] = _predictors.predict(run, predictions, roles == "train", targets, result.row_context)
    elif not _predictors.is_zero(predictions):
        table = predictions if isinstance(predictions, Predictions) else align(result, predictions, scale=scale)
        lines = table.lines(result.rows)
        if (lines < 0).all():
            raise ValueError(
                f"No measured perturbation has a prediction, so none can calibrate: the predictions are for "
                f"{_log.listing(table.labels, 3)}, and the screen has {_log.listing(result.rows['perturbation'], 3)}. "
                "Add predictions for measured perturbations that the model did not train on."
            )
        found["predicted"] = take_lines(table.effect, lines)
        if rule.score == "predictor" and table.scale is not None:
            found["scale"] = take_lines(table.scale, lines)
    if rule.score == "predictor" and "scale" not in found:
        raise ValueError("A predictor's own scale needs both a table of `predictions` and its `scale=`. Pass them.")
    return found


def check_enough(result: Result, alpha: float, *, for_new_rows: bool = False) -> None:
    """Refuse a screen too small for intervals at any usual level, and warn when this level is out of its reach."""
    role = result.rows["role"].to_numpy()
    calibrates = role == "calibration"
    if "predicted" in result.pairs:
        calibrates = calibrates & np.isfinite(result["predicted"]).any(axis=1)
    left_out = int(not for_new_rows and not (role == "test").any())
    sizes = np.array([calibrates[rows].sum() for rows in result.by_context()])
    needed = required_calibration_size(alpha) + left_out
    if (sizes >= needed).all():
        return
    n = int(sizes[sizes < needed].max())
    where = f" in {_log.listing(np.array(result.contexts)[sizes < needed])}" if result.contexts else ""
    reach = np.ceil(100 / max(n - left_out + 1, 1)) / 100
    message = (
        f"Too few perturbations: {n} can calibrate{where}, and finite intervals at alpha={alpha:g} need {needed}. "
        + (f"Raise `alpha` to {reach:g} or more, or add" if reach < 1 else "Add")
        + " perturbations: lower `min_cells`, give `split` a larger calibration part, or take each guide as one "
        "with `pert_key` and `targets`."
    )
    if sizes.max() < min(needed, required_calibration_size(_USUAL_ALPHA) + left_out):
        raise ValueError(message)
    _log.caution(message)
