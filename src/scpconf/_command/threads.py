"""Holding the command to a number of threads: its own, and those of the BLAS and OpenMP libraries."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

from scpconf.core import _threads

# Libraries read these as they load. NUMBA_NUM_THREADS is left alone: Numba raises an error if it changes while its
# threads run, and no kernel here uses them.
_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


@contextmanager
def limited(asked: int | None) -> Iterator[None]:
    """Use `asked` threads within the block, or as many as the job allows if it is `None`. Undo that afterwards.

    Only a number that was asked for overrides a lower setting of a library, such as `OPENBLAS_NUM_THREADS=1`.
    """
    count, cores = asked or _threads.n_threads(), _threads.n_cores()
    if asked is None and count >= cores:
        yield
        return
    with _threads.fixed_at(count), _libraries_limited(min(count, cores), may_raise=asked is not None):
        yield


@contextmanager
def _libraries_limited(count: int, may_raise: bool) -> Iterator[None]:
    """Limit the libraries that are loaded already through threadpoolctl, and later ones through their variables."""

    def instead_of(current: int | None) -> int:
        return count if may_raise or current is None else min(count, current)

    variables = {name: os.environ.get(name) for name in _VARIABLES}
    loaded = ThreadpoolController()
    loaded_files = {library.filepath for library in loaded.lib_controllers}
    # At its end, this block restores the loaded libraries, and lets other threads of the process limit them again.
    with loaded.limit(limits=None):
        try:
            for name in _VARIABLES:
                os.environ[name] = str(instead_of(_threads.count_in_variable(name)))
            for library in loaded.lib_controllers:
                library.set_num_threads(instead_of(library.num_threads))
            yield
        finally:
            for name, value in variables.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value
            for library in ThreadpoolController().lib_controllers:
                if library.filepath not in loaded_files:
                    library.set_num_threads(_default_threads(library.internal_api))


def _default_threads(library: str) -> int:
    """Return how many threads a library such as "openblas" would have taken, had it loaded under no limit of ours."""
    own = _threads.count_in_variable(f"{library.upper()}_NUM_THREADS")
    return own or _threads.count_in_variable("OMP_NUM_THREADS") or _threads.n_cores()
