"""Plots of stored results. Each takes `ax`, returns the Axes, changes nothing and reads no cell."""

from scpconf.pl._coverage import coverage
from scpconf.pl._descendants import descendants
from scpconf.pl._intervals import intervals
from scpconf.pl._sets import contamination, feasibility
from scpconf.pl._upstream import upstream
from scpconf.pl._width import width

__all__ = ["contamination", "coverage", "descendants", "feasibility", "intervals", "upstream", "width"]
