"""What is written where. This is the only module that knows the stored layout.

A result lives in one of two forms. On a screen, pair arrays are `.varm[f"{key}_{name}"]`, genes × perturbations.
In the AnnData of `get.result`, they are `.layers[name]`, and the tables are `.obs` and `.var`.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._guides.guide_calls import GuideCalls
from scpconf._guides.guide_matrix import GuideCounts
from scpconf._io.genes import Genes
from scpconf._io.matrix import Stored
from scpconf._io.options import EffectOptions, from_record, to_record
from scpconf._io.screen import Screen, column, in_memory
from scpconf._io.sparse_checks import check_sparse
from scpconf._result.derived import Derived, mirrored
from scpconf._result.empty_genes import Widened
from scpconf._result.hdf5_arrays import write_feature, write_pairs
from scpconf._result.result import FUNCTION_OF, Result
from scpconf._util.arguments import Data
from scpconf._util.findings import Finding
from scpconf._util.messages import listing
from scpconf._util.options import Params

LAYOUT = 4  # each earlier layout lacks fields that are optional in this one, and is read as it is
DEFAULT_KEY = "scpconf"
_STAMP, _PER_ROW = "stamp", "per_row"
# The steps that are recorded together under "affected_genes", and what of that record belongs to each
_PARTS_OF_HITS = {
    "noise": ("noise", "noise_used"),
    "tests": ("test", "noise", "used", "unexplained_noise", "held_out"),
    "affected_genes": ("fdr", "top_fraction", "n_genes", "n_rows", "screen_levels", "screen_shares"),
}


def is_standalone(adata: ad.AnnData) -> bool:
    """Return whether the object is a result of its own, as from `get.result`, and not a screen."""
    entry = adata.uns.get(DEFAULT_KEY)
    return isinstance(entry, Mapping) and bool(_plain(entry.get("standalone", False)))


def _entry(adata: ad.AnnData, key: str) -> Params | None:
    """Return `.uns[key]` in plain Python values, or `None` if it is absent. Refuse what this version cannot read."""
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"A key must be text without '/', which files cannot store; {key!r} is not.")
    if key not in adata.uns:
        return None
    entry = adata.uns[key]
    if isinstance(entry, Mapping):
        entry = {name: part if name == _PER_ROW else _plain(part) for name, part in entry.items()}
    if not isinstance(entry, dict) or "layout" not in entry:
        raise ValueError(f"`.uns[{key!r}]` holds something other than a result of scpconf. Use another key.")
    if entry["layout"] not in range(1, LAYOUT + 1):
        raise ValueError(
            f"`.uns[{key!r}]` has layout version {entry['layout']}, and this scpconf reads up to {LAYOUT}. "
            "It was written by a newer scpconf: upgrade, or use another key."
        )
    return entry


def load(adata: ad.AnnData, key: str, gene_symbols: str | None = None, *, salvage: bool = False) -> Result | None:
    """The result under `key`, if there is one. Nothing is copied, and no cell is read.

    With `salvage`, a screen's result whose parts are lost, or do not belong together, gives its options alone.
    """
    standalone = is_standalone(adata)
    entry = _entry(adata, DEFAULT_KEY if standalone else key)
    if entry is None:
        return None
    effects = entry.get("params", {}).get("perturbation_effects", {})
    stored_symbols = effects.get("gene_symbols")
    genes = Genes.of(adata, gene_symbols or (stored_symbols if stored_symbols in adata.var.columns else None))
    try:
        return _read_result(adata, entry, genes, "" if standalone else f"{key}_")
    except KeyError as missing:
        cause = f"Part of the stored result is gone ({missing}), as happens when objects are concatenated."
    except _MismatchError:
        cause = (
            f"The arrays in `.varm` and the labels in `.uns[{key!r}]` come from different analyses, as happens after "
            "`.raw.to_adata()` or a concatenation."
        )
    if not salvage or standalone:
        raise KeyError(f"{cause} Run `sc_cp.tl.selective_conformal` on the screen again.")
    asked, facts = from_record(effects)
    pending = _by_step(entry.get("pending", {})) | _by_step(entry.get("params", {}))
    return Result(rows=pd.DataFrame({"perturbation": []}), genes=genes, asked=asked, facts=facts, pending=pending)


def _by_step(records: Mapping[str, Params]) -> dict[str, Params]:
    """Split the stored records, one for each public function, into one for each step. The effects' is left out."""
    steps = {name: record for name, record in records.items() if name != EffectOptions.step}
    if (hits := steps.pop("affected_genes", None)) is not None:
        hits = {"noise_used": "cells"} | hits  # layout 1 knows no other
        for step, names in _PARTS_OF_HITS.items():
            if step == "noise" or "used" in hits:  # local ICP needs the noise alone
                steps[step] = {name: hits[name] for name in names if name in hits}
        if hits["noise_used"] == "quiet":
            steps["noise"]["held_out"] = hits.get("held_out", "")
    return steps


def _by_function(steps: Mapping[str, Params]) -> dict[str, Params]:
    """Merge the steps' records into one for each public function, as they are stored. `_by_step` undoes this."""
    records: dict[str, Params] = {}
    for step, record in steps.items():
        records.setdefault(FUNCTION_OF.get(step, step), {}).update(record)
    return records


class _MismatchError(Exception):
    """The parts of a stored result do not belong together."""


def _read_result(adata: ad.AnnData, entry: Params, genes: Genes, prefix: str) -> Result:
    """Assemble the result that `entry` describes from the slots of `adata`. `prefix` is empty for a standalone one.

    Raises `KeyError` if a part is missing, and `_MismatchError` if the parts do not belong together.
    """
    fields, contexts = entry["fields"], entry.get("contexts", [])
    pairs: dict[str, Stored]
    table: pd.DataFrame
    if not prefix:
        rows, table = in_memory(adata.obs), adata.var
        pairs = {name: adata.layers[name] for name in fields["pairs"]}
    else:
        rows, table = entry["perturbations"], adata.varm[f"{prefix}genes"]
        pairs = {name: adata.varm[prefix + name] for name in fields["pairs"]}
        # A view's array becomes a plain one, so that nothing done with it can reach back to the view.
        pairs = {name: (np.asarray(a) if isinstance(a, np.ndarray) else a).T for name, a in pairs.items()}
        # Layout 1 has no stamp, and then the arrays must have none.
        stamps = set(column(table, _STAMP)) if _STAMP in table.columns else {None}
        if stamps - {entry[_STAMP] if entry["layout"] > 1 else None}:
            raise _MismatchError
    if "upper" in pairs and "lower" not in pairs:
        pairs["lower"] = mirrored(pairs["upper"])
    asked, facts = from_record(entry["params"][EffectOptions.step])
    params = _by_step(entry["params"])
    result = Result(
        rows=_as_text(rows),
        genes=genes,
        asked=asked,
        facts=facts,
        contexts=contexts,
        pairs=pairs,
        per_row={
            name: np.asarray(in_memory((entry[_PER_ROW] if prefix else adata.obsm)[name]))
            for name in fields.get(_PER_ROW, [])
        },
        per_gene={
            name: np.stack([column(table, c).to_numpy() for c in _gene_columns(name, contexts)])
            for name in fields["per_gene"]
        },
        features={name: np.asarray(adata.varm[prefix + name]) for name in fields.get("features", [])},
        graphs={name: _graph(adata.varp[prefix + name]) for name in fields.get("graphs", [])},
        tables={name: own["table"].set_axis(own["columns"], axis=1) for name, own in entry.get("tables", {}).items()},
        skipped=_as_text(entry.get("skipped", pd.DataFrame())),
        control_guides=_as_text(entry.get("control_guides", pd.DataFrame())),
        findings=tuple(Finding.from_record(line) for line in entry.get("findings", pd.DataFrame()).to_dict("records")),
        params=params,
        check=_read_check(entry.get("check", "")),
        pending={step: record for step, record in _by_step(entry.get("pending", {})).items() if step not in params},
    )
    fits = all(array.shape == result.shape for array in pairs.values()) and "perturbation" in result.rows
    if "control_effect" in result.features:
        fits &= result.features["control_effect"].shape[1] == len(result.control_guides)
    if prefix and entry["layout"] > 1:
        fits &= entry[_STAMP] == _stamp(result, entry["params"])
    if not fits:
        raise _MismatchError
    return result


def _read_check(stored: Params | str) -> pd.DataFrame | str:
    """Return the check that a result of readouts holds, with the table's `attrs`."""
    if isinstance(stored, str):
        return stored
    table = _as_text(stored["table"])
    table.attrs = json.loads(stored["attrs"])
    return table


def _graph(stored: Stored) -> sparse.csr_matrix:
    """Return a checked copy, in memory, of a stored sparse matrix."""
    graph = in_memory(stored)
    check_sparse(graph)
    return graph.copy()


def _stamp(result: Result, params: Params) -> str:
    """Return a hash of the rows' names and the parameters.

    It is stored both in `.uns` and in `.varm`, so that parts from different analyses are noticed.
    """
    digest = hashlib.sha1(json.dumps(result.row_names.tolist()).encode())
    digest.update(json.dumps(params, sort_keys=True, default=str).encode())
    return digest.hexdigest()[:16]


def read(data: Data, key: str, mod: str | None, gene_symbols: str | None = None) -> Result:
    """Return the result under `key` for `get` and `pl`, or raise an error that says how to compute one."""
    adata = Screen.of(data, mod, key).adata
    if (result := load(adata, key, gene_symbols)) is None:
        others = [name for name, entry in adata.uns.items() if isinstance(entry, Mapping) and "layout" in entry]
        hint = f", or pass one of {listing(others)} as `key`" if others else ""
        raise KeyError(f"No result under `.uns[{key!r}]`. Run `sc_cp.tl.selective_conformal(adata)` first{hint}.")
    return result


def save(
    adata: ad.AnnData,
    key: str,
    result: Result,
    names: Collection[str],
    counts: GuideCounts | None,
    calls: GuideCalls | None,
) -> None:
    """Write the result in place of the one under `key`, with any guides: all of it, or nothing if that is interrupted.

    `names` are those of all the arrays that a step can write.
    """
    if adata.is_view:  # results cannot be stored on a view; this makes it an object of its own, as scanpy does
        adata.uns = dict(adata.uns)
    slots = _slots_of_result(adata, key, result, names) if result.has_effects else {"uns": dict(adata.uns)}
    if counts is not None or calls is not None:
        slots["obsm"] = _elements(adata, "obsm")
    if counts is not None:
        slots["obsm"][guides_key(key)] = counts.with_unknown_cells_marked()
        about = _categorical(counts.table.drop(columns="guide", errors="ignore").assign(guide=counts.names))
        slots["uns"][f"{guides_key(key)}_names"] = about.rename(columns=lambda name: str(name).replace("/", " "))
    if calls is not None:
        slots["obsm"][f"{key}_guide_calls"] = sparse.csr_matrix(calls.carries, dtype=np.int8)
        slots["obsm"][f"{key}_empty_droplets"] = calls.is_empty[:, None]
        slots["uns"] |= {f"{key}_guide_calls": calls.record, f"{key}_guide_calls_names": np.array(calls.guides, object)}
    _assign(adata, slots)


def load_guide_calls(adata: ad.AnnData, key: str) -> GuideCalls | None:
    """Return the guide calls under `key`, else those under the default key; `None` if neither has all its parts."""
    for own in (key, DEFAULT_KEY):
        name = f"{own}_guide_calls"
        if {name, f"{own}_empty_droplets"} <= {*adata.obsm} and {name, f"{name}_names"} <= {*adata.uns}:
            is_empty = np.asarray(adata.obsm[f"{own}_empty_droplets"], dtype=bool)[:, 0]
            carries = sparse.csr_array(_graph(adata.obsm[name]), dtype=np.float32)
            return GuideCalls(carries, _plain(adata.uns[f"{name}_names"]), is_empty, _plain(adata.uns[name]))
    return None


def _slots_of_result(adata: ad.AnnData, key: str, result: Result, names: Collection[str]) -> dict[str, Any]:
    """Return the new contents of each slot of `adata` that storing the result changes, without changing any yet.

    The arrays of an earlier result under `key` are left out. `names` are those of all the arrays that a step can write.
    """
    standalone = is_standalone(adata)
    pairs = {name: _written_out(array) for name, array in result.pairs.items() if not _is_derived(array)}
    result = replace(result, pairs=pairs, features={name: _written_out(a) for name, a in result.features.items()})
    before, prefix = _entry(adata, key), "" if standalone else f"{key}_"
    old = {} if before is None else before.get("fields", {})
    if not standalone:  # arrays outlive their entry when a user deletes it, or objects are concatenated
        old = {kind: {*old.get(kind, ()), *names} for kind in ("pairs", "features", "graphs")}
    entry, table = _describe(result, standalone), _gene_table(result)

    def replaced(slot: str, kinds: tuple[str, ...], new: Mapping[str, object]) -> dict[str, object]:
        gone = {prefix + name for kind in kinds for name in old.get(kind, [])}
        kept = {name: value for name, value in _elements(adata, slot).items() if name not in gone}
        return kept | {prefix + name: value for name, value in new.items()}

    slots: dict[str, Any] = {"varp": replaced("varp", ("graphs",), result.graphs)}
    if standalone:
        stale = [c for name in old["per_gene"] for c in _gene_columns(name, result.contexts)]
        slots["layers"] = replaced("layers", ("pairs",), result.pairs)
        slots["varm"] = replaced("varm", ("features",), result.features)
        slots["obs"] = _categorical(result.rows).set_axis(adata.obs_names)
        slots["var"] = in_memory(adata.var).drop(columns=stale).assign(**{c: table[c].array for c in table})
    else:
        entry |= {_PER_ROW: dict(result.per_row)} if result.per_row else {}
        entry[_STAMP] = _stamp(result, entry["params"])
        table[_STAMP] = pd.Categorical([entry[_STAMP]] * len(table))
        arrays = {name: array.T for name, array in result.pairs.items()} | {**result.features, "genes": table}
        slots["varm"] = replaced("varm", ("pairs", "features"), arrays)
    slots["uns"] = {**adata.uns, key: entry}
    return slots


def _is_derived(array: Stored) -> bool:
    """Return whether a pair array is computed on demand, and so is not to be stored."""
    return isinstance(array.values if isinstance(array, Widened) else array, Derived)


def _written_out(array: Stored) -> Stored:
    """Return an array with the empty genes in their places. Any other array stays as it is, lazy or not."""
    return np.asarray(array) if isinstance(array, Widened) else array


def guides_key(key: str) -> str:
    """Where in `.obsm` a table of guides that the user passed is kept."""
    return f"{key}_guides"


def _assign(adata: ad.AnnData, slots: dict[str, Any]) -> None:
    """Set these slots of the AnnData: all of them, or none if that fails."""
    before = {slot: getattr(adata, slot) if slot in ("obs", "var") else _elements(adata, slot) for slot in slots}
    try:
        for slot, value in slots.items():
            _set(adata, slot, value)
    except BaseException:
        for slot, value in before.items():
            _set(adata, slot, value)
        raise


def _elements(adata: ad.AnnData, slot: str) -> dict[str, Stored]:
    """The named elements of a slot. Newer anndata lists `X` among the layers, under `None`."""
    mapping = getattr(adata, slot)
    return {name: mapping[name] for name in mapping if name is not None}


def _set(adata: ad.AnnData, slot: str, value: dict[str, Stored]) -> None:
    """Replace the contents of one slot of the AnnData."""
    if slot != "layers":
        setattr(adata, slot, value)
        return
    for name in _elements(adata, slot).keys() - value.keys():  # one by one, to leave `X` alone
        del adata.layers[name]
    for name, layer in value.items():
        adata.layers[name] = layer


def standalone(result: Result, var: pd.DataFrame | None = None) -> ad.AnnData:
    """Return the result as an AnnData of perturbations × genes that shares no memory with it."""
    result = _with_predictions(result)
    adata = _without_large_arrays(result, var)
    adata.X = np.ascontiguousarray(_without_gaps(result.pairs["effect"]))
    for name, array in result.pairs.items():
        adata.layers[name] = np.array(array, order="C")
    for name, array in result.features.items():
        adata.varm[name] = np.array(array)
    return adata


def write_standalone(result: Result, var: pd.DataFrame, file: h5py.File) -> None:
    """Write what `standalone` returns to an .h5ad file, but for the arrays of `write_standalone_pairs`."""
    adata = _without_large_arrays(_with_predictions(result), var)
    adata.strings_to_categoricals()
    ad.io.write_elem(file, "/", adata)
    for name, array in result.features.items():
        write_feature(file["varm"], name, array, result.columns)


def write_standalone_pairs(result: Result, file: h5py.File, reserve: Callable[[int], None]) -> None:
    """Add `.X` and the layers to such a file, with a copy of one array at a time. `reserve` is as for `write_pairs`."""
    write_pairs(file, "X", _without_gaps(result.pairs["effect"]), result.columns, reserve)
    for name, array in _with_predictions(result).pairs.items():
        write_pairs(file["layers"], name, array, result.columns, reserve)


def _with_predictions(result: Result) -> Result:
    """Return the result with `predicted` spelled out as zeros, where its intervals lie around zero."""
    if "lower" in result.pairs and "predicted" not in result.pairs:
        return replace(result, pairs={**result.pairs, "predicted": np.broadcast_to(np.float32(0), result.shape)})
    return result


def _without_gaps(effect: Stored) -> Stored:
    """Return a copy of the effects with 0 for each missing one, as `.X` holds them."""
    if isinstance(effect, Widened):
        return replace(effect, values=_without_gaps(effect.values))
    return np.nan_to_num(np.array(effect, order="C"), copy=False, posinf=0, neginf=0)


def _without_large_arrays(result: Result, var: pd.DataFrame | None) -> ad.AnnData:
    """Return the standalone AnnData of a result, still without `.X`, the pair arrays and the features."""
    table = _gene_table(result)
    if var is not None:
        table = var.drop(columns=table.columns, errors="ignore").assign(**{c: table[c].array for c in table})
    adata = ad.AnnData(
        obs=_categorical(result.rows).set_axis(result.row_names),
        var=pd.DataFrame(index=pd.RangeIndex(len(table)).astype(str)),  # repeated gene names would warn again
        obsm={name: array.copy() for name, array in result.per_row.items()},
        varp={name: graph.copy() for name, graph in result.graphs.items()},
        uns={DEFAULT_KEY: _plain(_describe(result, standalone=True))},
    )
    adata.var = table
    return adata


def _describe(result: Result, standalone: bool) -> Params:
    """Return the result's entry for `.uns`. Empty parts are left out, since formats disagree on how to store them."""
    kinds, check = ("pairs", _PER_ROW, "per_gene", "features", "graphs"), result.check
    entry = {
        "layout": LAYOUT,
        "standalone": standalone,
        "fields": {kind: list(getattr(result, kind)) for kind in kinds if getattr(result, kind)},
        "params": {EffectOptions.step: to_record(result.asked, result.facts), **_by_function(result.params)},
    }
    optional = {
        "pending": _by_function(result.pending),
        "contexts": result.contexts,
        "perturbations": () if standalone else _categorical(result.rows),
        "tables": {name: _with_numbered_columns(table) for name, table in result.tables.items()},
        "skipped": _categorical(result.skipped),
        "control_guides": _categorical(result.control_guides),
        "findings": _categorical(pd.DataFrame([one.to_record() for one in result.findings])),
        "check": check if isinstance(check, str) else {"table": _categorical(check), "attrs": json.dumps(check.attrs)},
    }
    return entry | {name: value for name, value in optional.items() if len(value)}


def _with_numbered_columns(table: pd.DataFrame) -> Params:
    """Return a copy of a table and its columns' names apart, since a user's name may not be a valid key."""
    return {"table": table.set_axis(list(map(str, range(table.shape[1]))), axis=1).copy(), "columns": list(table)}


def _gene_columns(name: str, contexts: list[str]) -> list[str]:
    """Return the column names of a per-gene array, one for each context.

    They end in the context's position, since a user's label may not be a valid column name.
    """
    return [f"{name}_{k}" for k in range(len(contexts))] or [name]


def _gene_table(result: Result) -> pd.DataFrame:
    """Return the per-gene arrays as one table, with a line for each gene."""
    columns = {
        label: pd.Categorical(values) if values.dtype.kind in "OUT" else values
        for name, array in result.per_gene.items()
        for label, values in zip(_gene_columns(name, result.contexts), array, strict=True)
    }
    return pd.DataFrame(columns, index=result.genes.names.copy())


def _categorical(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with its text as categories, which every version of anndata and pandas writes and reads alike."""
    names = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    columns = {name: pd.Categorical(values) if name in names else values.array for name, values in table.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)).astype(str))


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Return a stored table with its categories as plain text again, and a default index."""
    names = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    return pd.DataFrame(table).astype(dict.fromkeys(names, object)).reset_index(drop=True)


def _plain(value: Any) -> Any:
    """Undo what a round trip through a file does to lists and numbers."""
    value = in_memory(value)
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
