"""Choosing the number of threads, and running blocks of work on them.

Kernels release the GIL and run on plain threads. Numba's own parallel layer is not used: its fallback backend aborts
the process when two threads enter it, which Dask workers do.
"""

from __future__ import annotations

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

BLOCK_VALUES = 2**17  # a block of this many float64 values stays in cache

# The variables in which a cluster's scheduler states how many cores it granted the job
_SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",  # Slurm, only if the job was submitted with --cpus-per-task
    "SLURM_CPUS_ON_NODE",  # Slurm, in every job
    "NSLOTS",  # Grid Engine
    "LSB_DJOB_NUMPROC",  # LSF
    "PBS_NUM_PPN",  # Torque
)
_LIBRARY_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")  # the usual ways to ask a program for fewer threads

_fixed: int | None = None  # set by `fixed_at`; a global, because the pool's threads must see it too
_BLAS_LIMIT_LOCK = threading.Lock()  # held by the thread that has limited BLAS


def n_threads() -> int:
    """Return how many threads to work on.

    The command's `--threads` comes first, and then `scanpy.settings.n_jobs` if the user set it. Without either, this is
    the number of cores that the job was granted, or `OMP_NUM_THREADS` or `NUMBA_NUM_THREADS` if that is lower.
    """
    if _fixed is not None:
        return _fixed
    n_jobs = _assigned_n_jobs()
    if n_jobs is None:
        return _lowered_by(_LIBRARY_VARIABLES, _granted_cores())
    return max(1, n_jobs if n_jobs >= 0 else _granted_cores() + 1 + n_jobs)  # as in joblib, -1 means all


@contextmanager
def fixed_at(count: int) -> Iterator[None]:
    """Make `n_threads` return `count` within the block, whatever else is set."""
    global _fixed
    earlier, _fixed = _fixed, count
    try:
        yield
    finally:
        _fixed = earlier


def n_cores() -> int:
    """Return the number of cores that the operating system lets this process run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count_in_variable(name: str) -> int | None:
    """Return the positive whole number in an environment variable, or `None` if it is unset or holds anything else.

    OpenMP allows a list such as "4,2", with a number for each level of nesting. The first number counts.
    """
    first = os.environ.get(name, "").partition(",")[0].strip()
    return (int(first) or None) if first.isdecimal() else None


def _assigned_n_jobs() -> int | None:
    """Return `scanpy.settings.n_jobs` if the user set it, and else `None`. This does not import scanpy."""
    settings = getattr(sys.modules.get("scanpy"), "settings", None)
    if settings is None:
        return None
    # Newer scanpy records which settings were assigned. In older ones, only a change from the default of 1 shows.
    assigned = getattr(settings, "model_fields_set", None)
    was_set = settings.n_jobs != 1 if assigned is None else "n_jobs" in assigned
    return int(settings.n_jobs) if was_set else None


def _granted_cores() -> int:
    """Return the fewest cores that the CPU affinity, a container's quota and a cluster's scheduler allow."""
    of_pbs = ("NCPUS",) if "PBS_JOBID" in os.environ else ()  # outside a job of PBS, that name could mean anything
    cores = n_cores()
    return _lowered_by((*_SCHEDULER_VARIABLES, *of_pbs), min(cores, _cpu_quota() or cores))


def _lowered_by(variables: Sequence[str], count: int) -> int:
    """Return the least of `count` and the numbers in these environment variables."""
    return min([count, *filter(None, map(count_in_variable, variables))])


@cache
def _cpu_quota(root: Path = Path("/")) -> int | None:
    """Return the CPU quota of this process's Linux control group in cores, rounded up, or `None` if it has none.

    The quota of any enclosing group applies too. Looking upwards also finds that of a container, which may see its own
    group at the top of the mount while `/proc` gives the host's path. The files are read once per process.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return None
    mount = root / "sys/fs/cgroup"
    quotas: list[int | None] = []
    for line in lines:  # such as "0::/job/step" in version 2, and "4:cpu,cpuacct:/job/step" in version 1
        controllers, _, path = line.partition(":")[2].partition(":")
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                quotas.append(_read_quota(mount / folder, "cpu.max"))
            elif "cpu" in controllers.split(","):
                for name in {controllers, "cpu"}:  # systems differ in which of the two names the mount has
                    quotas.append(_read_quota(mount / name / folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min(filter(None, quotas), default=None)


def _read_quota(folder: Path, *files: str) -> int | None:
    """Return the cores that one control group allows. Its `files` hold the CPU time per period, and then the period."""
    try:
        quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
    except (OSError, ValueError):  # version 2 writes "max" for no quota
        return None
    return math.ceil(quota / period) if quota > 0 and period > 0 else None  # version 1 writes -1


def slices(length: int, width: int, values: int = BLOCK_VALUES) -> list[slice]:
    """Cut `length` lines of `width` values each into blocks of about `values` values."""
    step = max(1, values // max(1, width))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def map_threads(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply `work` to each item on a pool of threads, and return the results in order.

    An exception or Ctrl-C cancels the items that have not started.
    """
    threads = min(n_threads(), len(items))
    if threads <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    with _serial_blas():
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def _serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread within the block, since small products from several threads would wait for its threads.

    The limit holds for the whole process, and threadpoolctl lets only the thread that set it lift it again. So where
    pools overlap, as under Dask, the first one sets and lifts the limit, and the others leave it alone.
    """
    with ExitStack() as held:
        if _BLAS_LIMIT_LOCK.acquire(blocking=False):
            held.callback(_BLAS_LIMIT_LOCK.release)
            held.enter_context(_blas_libraries().limit(limits=1))
        yield


@cache
def _blas_libraries() -> Any:
    """Return the BLAS libraries that are loaded at the first call. Looking for them takes milliseconds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
