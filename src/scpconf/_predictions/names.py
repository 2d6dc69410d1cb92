"""Matching a predictor's names for genes and perturbations to the screen's."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scpconf._guides.labels import canonical
from scpconf._io.genes import SYMBOL_COLUMNS, Genes
from scpconf._io.names import split_label
from scpconf._util import findings, messages
from scpconf._util.messages import listing
from scpconf.core._types import Ints

GENE_COLUMNS = (*SYMBOL_COLUMNS, "gene", "gene_ids", "gene_id", "ensembl_id", "ensembl_gene_id")
_VERSION = re.compile(r"^(ENS[A-Z]*\d+)\.\d+$")


def _as_in_r(name: str) -> str:
    """What R makes of a column's name, `HLA.A` of `HLA-A`; and an Ensembl identifier without its version."""
    name = re.sub(r"[^\w.]", ".", _VERSION.sub(r"\1", name))
    return "X" + name if name[:1].isdigit() else name


def are_positions(names: Sequence[str]) -> bool:
    """Whether these only count the genes, from 0 or 1, as pandas, anndata and R do where there are no names."""
    start = int(names[0] in ("1", "V1", "X1")) if names else 0
    return any(all(name == f"{prefix}{k}" for k, name in enumerate(names, start)) for prefix in ("", "V", "X"))


@dataclass(frozen=True)
class Vocabulary:
    """What the screen calls things."""

    namings: list[Genes]  # the result's genes, then the same genes by other columns of `.var`
    measured: frozenset[str]
    label: Callable[[str], str]  # a name as the screen would have it; empty for the control
    contexts: list[str]
    pert_key: str | None
    context_key: str | None

    @property
    def genes(self) -> Genes:
        """The result's genes."""
        return self.namings[0]

    def is_gene(self, name: str) -> bool:
        """Whether the screen has a gene of this name."""
        return any(genes.find(name) for genes in self.namings)

    def __contains__(self, name: object) -> bool:
        return name in self.measured or self.is_gene(str(name))

    @cached_property
    def _by_parts(self) -> dict[str, str]:
        """The screen's labels by their parts, for a screen that left `A_B` as one name."""
        return {canonical(label, ("+", "_")): label for label in sorted(self.measured) if "_" in label}

    def split(self, name: str, separator: str) -> str:
        """`label` of a name whose parts `separator` joins. The name of a perturbation or gene is not taken apart."""
        if not (whole := self.label(name)) or whole in self:
            return whole
        joined = self.label("+".join(split_label(name, (separator, "+"))))
        return joined if joined in self.measured else self._by_parts.get(joined, joined)

    def columns(self, options: Sequence[Sequence[str]], report: bool, from_file: bool) -> Ints:
        """For each gene of the screen its column among the predictions, or -1. `options` are ways to name those."""
        n_genes, given = len(self.genes), [list(names) for names in options]
        named = [names for names in given if not are_positions(names)]
        own = [names.tolist() for genes in self.namings for names in (genes.shown, genes.names)]
        # In the screen's own order even names that repeat are unambiguous, and so are those of a screen without any.
        if any(names in own for names in named) or (not named and all(names == given[0] for names in own)):
            return np.arange(n_genes)
        if not named:
            raise ValueError(
                f"The predictions' genes have no names, only the positions {listing(given[0], 3)}, and their "
                "order cannot be guessed. Pass the model's genes, in its order, as `genes=` to `pp.align_predictions`."
            )
        matches = [(_match(genes, names), names) for genes in self.namings for names in named]
        (source, unclear), names = max(matches, key=lambda match: np.count_nonzero(match[0][0] >= 0))
        if not (n_found := int(np.count_nonzero(source >= 0))):
            cased = {str(name).casefold() for name in self.genes.shown} & {name.casefold() for name in names}
            cause = "The names repeat." if unclear else "They differ in letter case." if cased else ""
            raise ValueError(
                f"No gene of the predictions matches one of the screen: they have {listing(names, 3)}, and the "
                f"screen {listing(self.genes.shown, 3)}. {cause or 'Genes go in the columns.'} For symbols "
                "against identifiers, call `pp.align_predictions` with `gene_symbols=` or `genes=`."
            )
        if report:
            others = [names[k] for k in np.setdiff1d(np.arange(len(names)), source)]
            message = (
                f"the predictions have {n_found:,} of the screen's {n_genes:,} genes, and the rest get no interval"
            )
            message += f"; not matched: {listing(others)}" if others else ""
            log = messages.log_info if 2 * n_found >= n_genes else messages.log_warning
            log(message)
            if others and from_file and n_found < n_genes:  # a spreadsheet may have rewritten them
                findings.doubt(
                    "predictions",
                    f"{listing(others)} in the file of predictions match no gene.",
                    fix="Check the names.",
                )
            elif others and 2 * n_found >= n_genes:
                messages.log_warning(f"left out predictions that match no gene of the screen: {listing(others)}")
            if unclear:
                messages.log_warning(f"left out genes whose names repeat, here or in the screen: {listing(unclear)}")
        return source

    def is_transposed(self, index: Sequence[str], columns: Sequence[str]) -> bool:
        """Whether a table has genes in its rows. Perturbations are named after genes, so both sides may match both."""
        in_index, in_columns = (sum(map(self.is_gene, names)) for names in (index, columns))
        of_index, of_columns = (np.mean([self.label(n) in self.measured for n in names]) for names in (index, columns))
        half = len(self.genes) / 2
        if not in_index or of_columns <= of_index:
            return False
        if in_columns >= in_index and (in_columns >= half or of_columns <= 0.5):
            return False
        if not in_columns or (of_columns >= 0.5 and in_index >= half):
            messages.log_warning(
                "the predictions have genes in their rows and perturbations in their columns: transposed them. "
                "If that is wrong, name the index, or the file's first column, 'perturbation'."
            )
            return True
        raise ValueError(
            f"The predictions may be transposed: their rows ({listing(index, 3)}) and their columns "
            f"({listing(columns, 3)}) could each be the genes. Put the perturbations in the rows, and say so by "
            "naming the index, or the file's first column, 'perturbation'."
        )


def _match(genes: Genes, names: list[str]) -> tuple[Ints, list[str]]:
    """Each gene's column or -1, and the names that fit more than one gene or column."""
    candidates = [genes.find(name) for name in names]
    if not all(candidates):
        taken = {position for positions in candidates for position in positions}
        loose: dict[str, list[int]] = {}
        for position, both in enumerate(zip(genes.names, genes.shown, strict=True)):
            for name in {_as_in_r(str(name)) for name in both} if position not in taken else ():
                loose.setdefault(name, []).append(position)
        candidates = [
            positions or loose.get(_as_in_r(name), []) for name, positions in zip(names, candidates, strict=True)
        ]
    claims = Counter(position for positions in candidates for position in positions)
    source, unclear = np.full(len(genes), -1), []
    for column, positions in enumerate(candidates):
        if len(positions) == 1 and claims[positions[0]] == 1:
            source[positions[0]] = column
        elif positions:
            unclear.append(names[column])
    return source, list(dict.fromkeys(unclear))
