"""Parents and distances by local invariant causal prediction, within each context."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from scpconf import _log
from scpconf._data._design import Design
from scpconf._data._genes import Genes
from scpconf._data._labels import CONTROL
from scpconf._data._reduce import Cells
from scpconf._result import Result
from scpconf._steps._evidence import Evidence, by_rows
from scpconf._steps._run import Run, check_count, defaults, token
from scpconf.core._ranks import check_level

if TYPE_CHECKING:
    from scpconf.core._icp_moments import Blocks

STEP = "local_icp"
NOT_VISITED = "not visited"
MAX_SETS = 2**20  # candidate sets of one gene
MAX_DEPTH = 1000
_EDGE_COLUMNS = (("source", "target"), ("parent", "gene"), ("parent", "child"), ("from", "to"), ("tf", "target"))
Bools = NDArray[np.bool_]


def compute(run: Run, genes: Any, prior: Any, **options: Any) -> None:
    """Search from the named genes, or from all, among the edges of `prior`, or among all."""
    result = run.result
    asked = None if genes is None else result.genes.select(genes)
    if asked is not None and not len(asked):
        raise ValueError("`genes` is empty. Name at least one gene, or leave `genes` out to take all.")
    result.graphs.pop("given_prior", None)
    if prior is not None:
        result.graphs["given_prior"] = _read_prior(prior, result.genes)
    _search(run, asked, None, **options)


def ensure(run: Run, held_out: Bools | None = None) -> None:
    """Keep the stored distances unless they saw other rows' cells than they may."""
    result = run.result
    if STEP in result.params and result.params[STEP].get("held_out", "") == token(held_out):
        return
    names = result.options(STEP, {"genes": None})["genes"]
    asked = None if names is None else np.flatnonzero(result.genes.names.isin(names))
    if asked is not None and not len(asked):
        raise KeyError(f"`tl.local_icp` was run for {_log.listing(names)}, now gone. Run it again with other `genes`.")
    _search(run, asked, held_out, **result.options(STEP, defaults(_search)))


def graph_names(result: Result) -> list[str]:
    """Where each context's parents are stored. A context is named by its position."""
    return [f"parents_{k}" for k in range(len(result.contexts))] or ["parents"]


def _search(
    run: Run,
    asked: NDArray[np.int64] | None,
    held_out: Bools | None,
    *,
    depth: int = 3,
    pool_size: int = 8,
    max_parents: int = 4,
    level: float = 0.01,
    pool: str = "forward",
    rule: str = "smallest",
) -> None:
    from scpconf.core._icp import Search, distances, find_parents
    from scpconf.core._icp_invariance import STATUSES
    from scpconf.core._icp_pools import Responses

    result = run.result
    n_genes = len(result.genes)
    counts = _check_counts(depth, pool_size, max_parents, n_genes)
    check_level("level", level)
    _log.check_choice("pool", pool, ("forward", "marginal"))
    _log.check_choice("rule", rule, ("smallest", "intersection"))
    cells, design = run.cells("Local ICP")
    search = Search(**counts, level=float(level), forward=pool == "forward", intersect=rule == "intersection")
    genes = np.arange(n_genes) if asked is None else asked
    prior = sparse.csc_matrix(result.graphs["given_prior"]) if "given_prior" in result.graphs else None
    # One more, empty, line stands for the control.
    targets = _indicator([*result.targets(), np.empty(0, dtype=np.int64)], n_genes)
    seen = np.ones(len(result.rows), dtype=bool) if held_out is None else ~held_out
    evidence = Evidence.of(result)
    refutes = search.forward and evidence.variance is not None
    error = by_rows(result, np.float32, lambda rows: evidence.error(rows, "student")) if refutes else None
    complete = result.targets(complete=True)

    graphs, distance = [], np.empty(result.shape, dtype=np.float32)
    for context, rows in enumerate(result.by_context()):
        lines = np.arange(len(seen))[rows]
        environment = _environments(design, context, lines[seen[rows]])
        responses = None
        if error is not None:
            witnesses = _indicator([complete[line] if seen[line] else complete[line][:0] for line in lines], n_genes)
            responses = Responses(evidence.effect[rows], error[rows], witnesses)
        blocks, own = _blocks(cells, design, environment >= 0), targets[np.append(lines[seen[rows]], len(seen))]
        progress = partial(_log.progress, description="local ICP, batches of genes")
        graph = find_parents(
            blocks, environment, own, genes, search, prior=prior, responses=responses, progress=progress
        )
        distance[rows] = distances(graph.edges, targets[lines], genes, search.depth)
        graphs.append(graph)

    result.drop(STEP)
    result.pairs["distance"] = distance
    result.graphs |= dict(zip(graph_names(result), (graph.edges for graph in graphs), strict=True))
    status = np.array([*STATUSES, NOT_VISITED], dtype=object)[np.stack([graph.status for graph in graphs])]
    result.per_gene |= {"icp_status": status, "icp_pvalue": np.stack([graph.pvalue for graph in graphs])}
    names = None if asked is None else result.genes.names[asked].tolist()
    options = {"level": search.level, "pool": pool, "rule": rule, "genes": names, "held_out": token(held_out)}
    result.record(STEP, counts | options)
    tally = ", ".join(f"{np.count_nonzero(status == name):,} {name}" for name in STATUSES)
    _log.info(f"local ICP found {sum(graph.edges.nnz for graph in graphs):,} edges; genes: {tally}")
    if unknown := np.count_nonzero(np.diff(targets.indptr)[:-1] == 0):
        _log.warning(f"{unknown:,} perturbations have no measured target: all their distances are infinite")


def _check_counts(depth: int, pool_size: int, max_parents: int, n_genes: int) -> dict[str, Any]:
    given = {"depth": depth, "pool_size": pool_size, "max_parents": max_parents}
    counts = {name: check_count(name, value, 1) for name, value in given.items()}
    if depth > MAX_DEPTH:
        raise ValueError(f"`depth` can be at most {MAX_DEPTH:,}, not {depth:,}.")
    candidates = min(counts["pool_size"], n_genes - 1)
    if sum(math.comb(candidates, size) for size in range(min(max_parents, candidates, 21) + 1)) > MAX_SETS:
        raise ValueError(
            f"A pool of {pool_size} with up to {max_parents} parents makes more than {MAX_SETS:,} sets to test for "
            "each gene. Lower `pool_size` or `max_parents`."
        )
    return counts


def _indicator(targets: Sequence[NDArray[np.int64]], n_genes: int) -> sparse.csr_matrix:
    starts = np.cumsum([0, *map(len, targets)])
    genes = np.concatenate([np.empty(0, dtype=np.int64), *targets])
    return sparse.csr_matrix((np.ones(len(genes), dtype=bool), genes, starts), shape=(len(targets), n_genes))


def _environments(design: Design, context: int, lines: NDArray[np.int64]) -> NDArray[np.int64]:
    """Each cell's position in `lines`, with the controls after them, or -1. Scored cells of a split stay out."""
    position = np.full(len(design.rows), -1)
    position[lines] = np.arange(len(lines))
    environment = np.where(design.row >= 0, position[design.row.clip(0)], -1)
    if design.settled["against"] == "control":
        environment[design.row == CONTROL] = len(lines)
    return np.where((design.context == context) & (design.half == 0), environment, -1)


def _blocks(cells: Cells, design: Design, keep: Bools) -> Blocks:
    """A stream of the cells in `keep`, each less the control mean of its batch."""
    centre = None
    if design.batches:
        controls = np.where(keep & (design.row == CONTROL), design.batch, -1)
        centre = cells.moments(controls, len(design.batches), design.batch)(slice(0, len(design.batches))).mean

    def blocks(genes: NDArray[np.intp] | None) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]:
        shift = centre if centre is None or genes is None else centre[:, genes]
        bar, read = iter(_log.progress(range(np.count_nonzero(keep) // 1000), "local ICP, thousands of cells")), 0
        for positions, values in cells.blocks(genes, keep):
            if shift is not None:
                with np.errstate(invalid="ignore"):
                    values = values - shift[design.batch[positions]]
            yield positions, values
            ticks, read = divmod(read + len(positions), 1000)
            list(islice(bar, ticks))

    return blocks


def _read_prior(prior: Any, genes: Genes) -> sparse.csr_matrix:
    """Parents × children, from a table or a list of pairs."""
    if isinstance(prior, list | tuple | set) and all(isinstance(pair, list | tuple) for pair in prior):
        prior = pd.DataFrame(list(prior) or [(None, None)])
    if not isinstance(prior, pd.DataFrame):
        raise TypeError(
            "`prior` must be a DataFrame with the columns 'source' and 'target', or a list of (parent, child) pairs, "
            f"not {type(prior).__name__}. Read a file with `pandas.read_csv`."
        )
    columns = [str(name).strip().lower() for name in prior.columns]
    named = [[columns.index(name) for name in pair] for pair in _EDGE_COLUMNS if set(pair) <= set(columns)]
    if not named and len(columns) != 2:
        raise ValueError(
            f"`prior` has the columns {_log.listing(prior.columns)}. Name the parents 'source' and the children "
            "'target', or pass just those two columns, in that order."
        )
    ends = prior.iloc[:, named[0] if named else [0, 1]].dropna().to_numpy(dtype=object)
    codes, names = pd.factorize(ends.ravel())
    found = [genes.find(name) for name in names]
    parents, children = (
        _indicator([np.array(found_genes, dtype=np.int64) for found_genes in found], len(genes))[side]
        for side in codes.reshape(-1, 2).T
    )
    edges = sparse.csr_matrix(parents.T @ children)
    if not edges.nnz:
        raise ValueError(
            f"No edge of `prior` joins two genes of this screen: it names {_log.listing(names, 3) or 'nothing'}, and "
            f"the screen {_log.listing(genes.shown[:3])}. Check `gene_symbols` in `tl.perturbation_effects`."
        )
    if missing := [name for name, positions in zip(names, found, strict=True) if not positions]:
        _log.info(f"left out the prior's edges at genes that are not measured: {_log.listing(missing)}")
    return edges
