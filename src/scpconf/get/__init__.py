"""Read stored results. These functions never change the object, and only `guides`, `cells` and `effects` read cells."""

from scpconf.get._differences import differences
from scpconf.get._effects import effects
from scpconf.get._interactions import interactions
from scpconf.get._pairs import affected_genes, intervals, result
from scpconf.get._parents import parents
from scpconf.get._perturbations import cells, guides, perturbations
from scpconf.get._similarity import similarity
from scpconf.get._summaries import findings, genes, summary

__all__ = [
    "affected_genes",
    "cells",
    "differences",
    "effects",
    "findings",
    "genes",
    "guides",
    "interactions",
    "intervals",
    "parents",
    "perturbations",
    "result",
    "similarity",
    "summary",
]
