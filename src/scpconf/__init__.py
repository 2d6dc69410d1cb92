"""Selective conformal error bars for CRISPR perturbation screens."""

from importlib.metadata import version as _version

from scpconf import core, datasets, get, pl, pp, tl

__version__ = _version("scpconf")
__all__ = ["core", "datasets", "get", "pl", "pp", "tl"]
