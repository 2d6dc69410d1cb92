"""Finding genes by identifier or symbol."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._io.names import split_label
from scpconf._io.screen import column
from scpconf._util.arguments import as_list
from scpconf._util.messages import listing, nearest
from scpconf.core._types import Bools, Ints, Texts

SYMBOL_COLUMNS = ("gene_name", "gene_names", "gene_symbols", "gene_symbol", "feature_name", "symbol")
GUIDE_FEATURES = "CRISPR Guide Capture"
ID_COLUMNS = ("gene_ids", "gene_id", "ensembl_id", "ensembl_gene_id")
_PROMOTER = re.compile(r"^(TSS|promoter)[-_.: ]|[-_.: ](TSS|prom(oter)?)[-_]?\d*$", re.IGNORECASE)


@dataclass(frozen=True)
class Genes:
    """`var_names`, and the symbols in the column `symbol_key` where there is one. Neither need be unique."""

    names: pd.Index
    symbols: pd.Series | None = None
    ids: pd.Series | None = None  # a usual column of identifiers, by which a gene is found too
    is_gene: Bools | None = None  # marks the genes if the matrix also has guides or antibodies, which are no targets
    _matched: dict[str, tuple[Ints, list[str]]] = field(default_factory=dict, init=False, repr=False, compare=False)
    _taken: dict[bytes, Genes] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, adata: ad.AnnData, gene_symbols: str | None) -> Genes:
        """The genes of `adata`."""
        if gene_symbols is not None and gene_symbols not in adata.var.columns:
            have = f"Pass one of {listing(adata.var.columns, 20)}" if len(adata.var.columns) else "Drop it"
            raise KeyError(f"`gene_symbols={gene_symbols!r}` is not a column of `.var`. {have}.")
        ids = next((column(adata.var, key) for key in ID_COLUMNS if key in adata.var.columns), None)
        symbols = None if gene_symbols is None else column(adata.var, gene_symbols)
        return cls(adata.var_names, symbols, ids, gene_features(adata))

    @classmethod
    def named(cls, adata: ad.AnnData, gene_symbols: str | None, wanted: Iterable[str]) -> Genes:
        """Return the genes of `adata`, with the column of symbols that finds most of the `wanted` names.

        `gene_symbols` is used if it is given. Otherwise a usual column is taken only if it finds more than the index
        does.
        """
        if gene_symbols is not None:
            return cls.of(adata, gene_symbols)
        names = {own for name in wanted for own in (name, gene_of_promoter(name))}
        options = [cls.of(adata, key) for key in (None, *SYMBOL_COLUMNS) if key is None or key in adata.var.columns]
        return max(options, key=lambda genes: len(names & genes._positions.keys()))

    @staticmethod
    def all_names(adata: ad.AnnData, gene_symbols: str | None) -> set[str]:
        """Return every name that a gene goes by: in the index, in the column `gene_symbols` or in a usual one."""
        keys = [key for key in (gene_symbols, *SYMBOL_COLUMNS) if key is not None and key in adata.var.columns]
        genes = slice(None) if (is_gene := gene_features(adata)) is None else is_gene
        return set(adata.var_names[genes].tolist()).union(*(column(adata.var, key)[genes].tolist() for key in keys))

    @property
    def symbol_key(self) -> str | None:
        """The column of `.var` that holds the symbols."""
        return None if self.symbols is None else str(self.symbols.name)

    @cached_property
    def shown(self) -> Texts:
        """What to call each gene: its symbol where it has one."""
        names = self.names.to_numpy(dtype=object)
        if self.symbols is None:
            return np.asarray(names)
        symbols = self.symbols.to_numpy(dtype=object)
        return np.array([n if pd.isna(s) or s == "" else str(s) for n, s in zip(names, symbols, strict=True)], object)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        """The positions of the genes that each symbol, name or identifier stands for."""
        positions: dict[str, list[int]] = {}
        # A symbol wins over an identifier that is spelled the same.
        ids = [] if self.ids is None else self.ids.tolist()
        for names in (ids, self.names.tolist(), [] if self.symbols is None else self.shown.tolist()):
            of_name = defaultdict(list)
            for position, name in enumerate(names):
                of_name[name].append(position)
            positions |= of_name
        return positions

    def take(self, positions: Ints) -> Genes:
        """Return some of the genes. The last answer is kept, so that their names need not be indexed again."""
        if (key := positions.tobytes()) not in self._taken:
            symbols, ids = (None if names is None else names.iloc[positions] for names in (self.symbols, self.ids))
            is_gene = None if self.is_gene is None else self.is_gene[positions]
            self._taken.clear()
            self._taken[key] = Genes(self.names[positions], symbols, ids, is_gene)
        return self._taken[key]

    def apart_from(self, names: Collection[str]) -> Genes:
        """Return the same features, with those that have one of these `names` marked as no genes."""
        if not names:
            return self
        is_gene = ~(self.names.isin(names) | pd.Index(self.shown).isin(names))
        return replace(self, is_gene=is_gene if self.is_gene is None else is_gene & self.is_gene)

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return bool(self.find_target(name))

    def find(self, name: object) -> list[int]:
        """Positions of the genes with this symbol or identifier: none, one or several."""
        return self._positions.get(str(name)) or self._positions.get(str(name).strip(), [])

    def find_target(self, name: object) -> list[int]:
        """Return the positions of the genes with this symbol or identifier, leaving out guides and antibodies."""
        return [position for position in self.find(name) if self.is_gene is None or self.is_gene[position]]

    def select(self, genes: object) -> Ints:
        """Positions of one gene or several, in the order asked for; all of them for `None`."""
        if genes is None:
            return np.arange(len(self))
        asked = as_list(genes)
        if missing := [name for name in asked if not self.find(name)]:
            hint = " If the symbols are in a column of `.var`, name it in `gene_symbols=`."
            hint = hint if self.symbols is None else ""
            raise KeyError(
                f"No gene {listing(missing)}.{nearest(missing[0], self.shown)} "
                f"Genes here look like {listing(self.shown[:3])}.{hint}"
            )
        return np.array(list(dict.fromkeys(i for name in asked for i in self.find(name))), dtype=np.int64)

    def one(self, gene: object) -> int:
        """The position of the gene that the user names."""
        if pd.api.types.is_list_like(gene):
            raise TypeError(f"`gene` must be one name, not a {type(gene).__name__}. Ask for one at a time.")
        positions = self.select([gene])
        if len(positions) > 1:
            raise ValueError(
                f"{gene!r} names {len(positions)} genes: {listing(self.names[positions])}. "
                "Pass one identifier, after `adata.var_names_make_unique()` if they repeat."
            )
        return int(positions[0])

    def unmatched(self, targets: Iterable[str]) -> list[str]:
        """For each `"A+B"`, the targets that do not name exactly one gene, joined in the same way."""
        return ["+".join(self.match_targets(joined)[1]) for joined in targets]

    def match_targets(self, targets: str) -> tuple[Ints, list[str]]:
        """Positions of the targets in `"A+B"` that name exactly one gene, and the names of the other ones."""
        if targets not in self._matched:
            names = [targets] if self.find(targets) else [name for name in split_label(targets, "+") if name]
            matches = [self.find_target(name) or self.find_target(gene_of_promoter(name)) for name in names]
            matched = np.array([positions[0] for positions in matches if len(positions) == 1], dtype=np.int64)
            others = [name for name, positions in zip(names, matches, strict=True) if len(positions) != 1]
            self._matched[targets] = matched, others
        return self._matched[targets]


def gene_of_promoter(name: str) -> str:
    """Return the gene in a promoter's name, such as CITED2 in `CITED2_TSS`. Any other name stays as it is."""
    return _PROMOTER.sub("", name)


def gene_features(adata: ad.AnnData) -> Bools | None:
    """Which features are genes, in a matrix of Cell Ranger's that also has guides or antibodies."""
    if "feature_types" not in adata.var.columns:
        return None
    is_gene = np.asarray(column(adata.var, "feature_types") == "Gene Expression")
    return is_gene if is_gene.any() and not is_gene.all() else None


def indicator(gene_sets: Sequence[Ints], n_genes: int) -> sparse.csr_matrix:
    """Return a sparse boolean matrix of sets × genes, from the positions of each set's genes."""
    starts = np.cumsum([0, *map(len, gene_sets)])
    genes = np.concatenate([np.empty(0, dtype=np.int64), *gene_sets])
    return sparse.csr_matrix((np.ones(len(genes), dtype=bool), genes, starts), shape=(len(gene_sets), n_genes))
