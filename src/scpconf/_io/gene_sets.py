"""Read gene sets from a mapping, a GMT file or a table, into a table of `set`, `gene` and `weight`."""

from __future__ import annotations

from collections.abc import Container, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from scpconf._io.damage import naming
from scpconf._io.expected import clean_name, simplified
from scpconf._io.files import read_texts
from scpconf._io.names import text
from scpconf._io.pipelines import TABLE
from scpconf._io.table import is_path
from scpconf._io.text_files import decoded_lines, file_error
from scpconf._util.arguments import Pathways, as_list
from scpconf._util.messages import listing

# Usual names of a table's columns, in `simplified` form: decoupler's first, then those of MSigDB's and other exports
_USUAL_NAMES = {
    "set": ("source", "geneset", "gsname", "set", "term", "pathway", "signature"),
    "gene": ("target", "genesymbol", "gene", "genes", "symbol", "genename"),
    "weight": ("weight", "mor"),
}
_HOW_TO_WRITE_GMT = "A line of a GMT file has a set's name, a description and its genes, with tabs between them."


def read_gene_sets(source: Pathways, genes: Container[str] = ()) -> pd.DataFrame:
    """Return a line for each gene of each set. The screen's `genes` tell whether a GMT file has descriptions.

    A set without any gene has one line, whose gene is empty. A gene with two weights in one set is refused.
    """
    if is_path(source):
        if not (path := Path(source).expanduser()).is_file():
            raise FileNotFoundError(f"There is no file {str(path)!r}. Name a GMT file or a table in `gene_sets=`.")
        is_table = TABLE.fullmatch(path.name) and ".gmt" not in path.name.lower()
        header = [name for names in _USUAL_NAMES.values() for name in names]
        table = _from_table(read_texts(path, header=header)) if is_table else _from_mapping(_read_gmt(path, genes))
    elif isinstance(source, pd.DataFrame):
        table = _from_table(source)
    elif isinstance(source, Mapping):
        table = _from_mapping(source)
    else:
        raise TypeError(
            "`gene_sets` must map each set's name to its genes, as in {'interferon': ['STAT1', 'IRF1', …]}, or be a "
            "table of `source`, `target` and `weight`, or the path of a GMT file."
        )
    if table.empty:
        raise ValueError("`gene_sets` has no set. Check that it is whole.")
    names = {name: [clean_name(text(one)) for one in table[name].astype(object).fillna("")] for name in ("set", "gene")}
    weights = pd.to_numeric(table["weight"].astype(str).str.replace("−", "-"), errors="coerce").to_numpy(np.float64)
    if not (is_number := np.isfinite(weights)).all():
        line = table[~is_number].iloc[0]
        raise ValueError(
            f"In `gene_sets`, {line['gene']!r} has the weight {line['weight']!r}. Give each gene a number."
        )
    table = pd.DataFrame(names, dtype=object).assign(weight=weights).drop_duplicates(ignore_index=True)
    if (table["set"] == "").any():
        raise ValueError(f"In `gene_sets`, the set of {listing(table['gene'][table['set'] == ''], 3)} has no name.")
    if len(twice := table[table.duplicated(["set", "gene"]) & (table["gene"] != "")]):
        name, gene = twice.iloc[0][["set", "gene"]]
        raise ValueError(f"In `gene_sets`, the set {name!r} has several weights for {gene!r}. Keep one.")
    return table


def _from_mapping(sets: Mapping[str, object]) -> pd.DataFrame:
    """List the genes of each set. Genes that are themselves a mapping or a Series of numbers have those as weights."""
    lines: list[tuple[object, object, object]] = []
    for name, genes in sets.items():
        if isinstance(genes, Mapping) or (isinstance(genes, pd.Series) and genes.dtype.kind in "fi"):
            own = [(name, gene, weight) for gene, weight in genes.items()]
        else:
            own = [(name, gene, 1.0) for gene in as_list(genes)]
        lines += own or [(name, "", 1.0)]
    return pd.DataFrame(lines, columns=list(_USUAL_NAMES), dtype=object)


def _from_table(table: pd.DataFrame) -> pd.DataFrame:
    """Pick the columns of sets, genes and any weights by their usual names."""
    position = {simplified(str(name)): k for k, name in enumerate(table.columns)}
    found = {role: [position[name] for name in names if name in position] for role, names in _USUAL_NAMES.items()}
    if not (found["set"] and found["gene"]):
        raise ValueError(
            f"The table in `gene_sets` has the columns {listing(table.columns)}. Call that of the sets 'source', that "
            "of their genes 'target', and any weights 'weight'. The name of a GMT file must end in .gmt."
        )
    return pd.DataFrame({role: table.iloc[:, own[0]].array if own else 1.0 for role, own in found.items()})


def _read_gmt(path: Path, genes: Container[str]) -> dict[str, dict[str, str]]:
    """Return each set's genes with their weights. As in Enrichr's files, a weight may follow its gene after a comma."""
    with naming(path):
        lines = {
            number: [clean_name(field).strip('"') for field in line.split("\t")]
            for number, line in enumerate(decoded_lines(path, any_code_page=True), 1)
            if line.strip() and not line.startswith("#")
        }
    if untabbed := [number for number, fields in lines.items() if len(fields) < 2]:
        raise file_error(path, untabbed[0], f"it has no tab. {_HOW_TO_WRITE_GMT}")
    n_with_a_gene = sum(fields[1] in genes and fields[1] not in fields[0] for fields in lines.values())
    n_others = sum(field in genes for fields in lines.values() for field in fields[2:3])
    first_gene, sets = 1 if n_with_a_gene > n_others / 2 else 2, dict[str, dict[str, str]]()
    for number, (name, *_) in lines.items():
        if not name and any(lines[number]):
            raise file_error(path, number, f"its first field is empty. {_HOW_TO_WRITE_GMT}")
        parts = (field.partition(",") for field in lines[number][first_gene:] if field)
        own = {gene: weight or "1" for gene, _, weight in parts}
        if sets.setdefault(name, own) != own:
            raise file_error(path, number, f"the set {name!r} is there twice, with other genes. Rename one.")
    return sets
