"""Plots of stored results. Each takes `ax`, returns the Axes, and changes nothing.

Only `calibration` and knock-downs by guide read cells.
"""

from scpconf.pl._calibration import calibration
from scpconf.pl._coverage import coverage
from scpconf.pl._descendants import descendants
from scpconf.pl._differences import differences
from scpconf.pl._intervals import intervals
from scpconf.pl._knockdown import knockdown
from scpconf.pl._predictors import predictors
from scpconf.pl._sets import contamination, feasibility
from scpconf.pl._similarity import similarity
from scpconf.pl._upstream import upstream
from scpconf.pl._volcano import volcano
from scpconf.pl._width import width

__all__ = [
    "calibration",
    "contamination",
    "coverage",
    "descendants",
    "differences",
    "feasibility",
    "intervals",
    "knockdown",
    "predictors",
    "similarity",
    "upstream",
    "volcano",
    "width",
]
