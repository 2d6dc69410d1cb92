"""Bring in predictions and differential expression from other tools."""

from scpconf.pp._de_table import from_de_table
from scpconf.pp._predictions import align_predictions

__all__ = ["align_predictions", "from_de_table"]
