"""Tools: from a screen to affected genes, descendants and intervals."""

from scpconf.tl._cells_needed import cells_needed
from scpconf.tl._check import check_calibration, check_predictions
from scpconf.tl._compare import compare_methods
from scpconf.tl._compare_predictors import compare_predictors
from scpconf.tl._conformal import selective_conformal
from scpconf.tl._local_icp import local_icp
from scpconf.tl._mediation import mediation
from scpconf.tl._perturbation_effects import perturbation_effects
from scpconf.tl._predict import predict_intervals
from scpconf.tl._readouts import readouts
from scpconf.tl._select import select_perturbations
from scpconf.tl._selection import affected_genes, contamination, descendants
from scpconf.tl._shrink import shrink_effects

__all__ = [
    "affected_genes",
    "cells_needed",
    "check_calibration",
    "check_predictions",
    "compare_methods",
    "compare_predictors",
    "contamination",
    "descendants",
    "local_icp",
    "mediation",
    "perturbation_effects",
    "predict_intervals",
    "readouts",
    "select_perturbations",
    "selective_conformal",
    "shrink_effects",
]
