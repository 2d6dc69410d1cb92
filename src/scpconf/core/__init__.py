"""The statistics, on plain arrays."""

from scpconf.core._bounds import (
    chebyshev_contamination,
    contamination_from_rates,
    coverage_floor,
    coverage_gap,
    expected_contamination,
    recovery_probability,
    required_calibration_size,
)
from scpconf.core._ranks import threshold

__all__ = [
    "chebyshev_contamination",
    "contamination_from_rates",
    "coverage_floor",
    "coverage_gap",
    "expected_contamination",
    "recovery_probability",
    "required_calibration_size",
    "threshold",
]
