"""Read stored results. These functions never change the object, and read no cell."""

from scpconf.get._pairs import affected_genes, intervals, result
from scpconf.get._parents import parents
from scpconf.get._summaries import genes, summary

__all__ = ["affected_genes", "genes", "intervals", "parents", "result", "summary"]
