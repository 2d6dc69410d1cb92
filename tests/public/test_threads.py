"""The number of threads: the limits of a job, scanpy's setting and the command's `--threads`."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from scpconf._command.main import main
from scpconf.core import _threads
from scpconf.core._threads import _cpu_quota, map_threads, n_threads

OF_JOB = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "LSB_DJOB_NUMPROC", "PBS_NUM_PPN")
OF_USER = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


@pytest.fixture(autouse=True)
def no_limits(monkeypatch, tmp_path):
    for name in (*OF_JOB, *OF_USER, "NCPUS", "PBS_JOBID", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(_threads, "_cpu_quota", lambda: None)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def sixteen_cores(monkeypatch):
    monkeypatch.setattr(_threads, "n_cores", lambda: 16)


@pytest.fixture
def visible_blas():
    if not library_threads():
        pytest.skip("threadpoolctl cannot see this BLAS")


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def library_threads():
    return {one["filepath"]: one["num_threads"] for one in threadpool_info()}


@pytest.mark.usefixtures("sixteen_cores")
@pytest.mark.parametrize("name", [*OF_JOB, *OF_USER])
def test_each_variable_lowers_the_number_unless_it_is_malformed(name, monkeypatch):
    ignored = dict.fromkeys(["64", "", "0", "-2", "2.5", "many", "²", "4(x2)"], 16)
    for value, expected in ({"3": 3, " 3\n": 3, "4,2": 4} | ignored).items():
        monkeypatch.setenv(name, value)
        assert n_threads() == expected, value


@pytest.mark.usefixtures("sixteen_cores")
def test_the_lowest_limit_holds(monkeypatch):
    monkeypatch.setenv("NCPUS", "2")
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    assert n_threads() == 8
    monkeypatch.setattr(_threads, "_cpu_quota", lambda: 5)
    assert n_threads() == 5
    monkeypatch.setenv("PBS_JOBID", "1.server")
    assert n_threads() == 2


@pytest.mark.usefixtures("sixteen_cores")
@pytest.mark.parametrize(("n_jobs", "expected"), [(12, 12), (1, 1), (0, 1), (-1, 8), (-2, 7), (-20, 1)])
def test_n_jobs_wins_and_counts_back_from_the_granted_cores(n_jobs, expected, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    settings = SimpleNamespace(n_jobs=n_jobs, model_fields_set={"n_jobs"})
    monkeypatch.setitem(sys.modules, "scanpy", SimpleNamespace(settings=settings))
    assert n_threads() == expected


def test_scanpys_n_jobs_counts_only_where_it_was_set():
    code = """
import scanpy as sc
from scpconf.core import _threads
_threads.n_cores, _threads._cpu_quota = lambda: 16, lambda: None
print(_threads.n_threads())
for sc.settings.n_jobs in (3, -1):
    print(_threads.n_threads())
"""
    assert python(code).split() == ["16", "3", "16"]


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, None),
        ("0::/job/step", {"job/step/cpu.max": "800000 100000", "job/cpu.max": "400000 100000"}, 4),
        ("0::/job", {"other/cpu.max": "100000 100000"}, None),
        ("5:memory:/\n4:cpu,cpuacct:/docker/abc", version_1("cpu,cpuacct", 300000), 3),
        ("4:cpuacct,cpu:/job\n0::/", version_1("cpu/job", 200000), 2),
        ("1:cpu:/", version_1("cpu", -1), None),
        ("3:cpuset:/job\n1:cpu:/", version_1("cpu/job", 100000), None),
        ("0::/", {"cpu.max": "100000 0"}, None),
        ("0::/", {"cpu.max": ""}, None),
        ("nonsense", {}, None),
        (None, {}, None),
    ],
)
def test_a_containers_quota(groups, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert _cpu_quota(tmp_path) == expected


@pytest.mark.usefixtures("sixteen_cores", "visible_blas")
@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize(
    ("words", "granted", "libraries_before", "own", "libraries"),
    [
        (["--threads", "1"], "8", 2, 1, 1),
        (["--threads", "2"], "1", 1, 2, 2),
        ([], "1", 2, 1, 1),
        ([], "2", 1, 2, 1),
    ],
)
def test_the_command_limits_all_threads_until_it_returns(
    words, granted, libraries_before, own, libraries, fails, monkeypatch
):
    seen = []

    def run(*arguments):
        seen.append((map_threads(lambda _: n_threads(), range(2)), set(library_threads().values())))
        if fails:
            raise ValueError("It failed.")
        return [], ""

    monkeypatch.setattr("scpconf._command.run.run", run)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
    monkeypatch.setenv("MKL_NUM_THREADS", "7")
    with threadpool_limits(libraries_before):
        before = n_threads(), library_threads(), dict(os.environ)
        assert main(["run", *words]) == int(fails)
        assert (n_threads(), library_threads(), dict(os.environ)) == before
    assert seen == [([own, own], {libraries})]


@pytest.mark.usefixtures("visible_blas")
@pytest.mark.parametrize("order_of_ends", [(0, 1), (1, 0)])
def test_pools_that_overlap_give_blas_its_threads_back(order_of_ends):
    """Dask starts our pools from threads of its own, which live on. A fresh process has no limits left by others."""
    code = f"""
import threading, numpy, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from scpconf.core import _threads
_threads.n_threads = lambda: 2

def show():
    print(max(one["num_threads"] for one in threadpoolctl.threadpool_info()))

def work(pool):
    started[pool].set()
    assert may_end[pool].wait(60)

started, may_end = ([threading.Event(), threading.Event()] for _ in range(2))
dask, pools = ThreadPoolExecutor(2), []
show()
for pool in range(2):
    pools.append(dask.submit(_threads.map_threads, work, [pool, pool]))
    assert started[pool].wait(60)
show()
for pool in {order_of_ends}:
    may_end[pool].set()
    pools[pool].result()
show()
with threadpoolctl.threadpool_limits(3):
    show()
"""
    before, during, after, asked_for_three = python(code).split()
    assert (during, after, asked_for_three) == ("1", before, "3")


@pytest.mark.usefixtures("visible_blas")
def test_another_thread_can_limit_blas_after_the_command():
    code = """
import numpy, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
import scpconf._command.run
from scpconf._command.main import main

def ask_for_three():
    with threadpoolctl.threadpool_limits(3):
        print({one["num_threads"] for one in threadpoolctl.threadpool_info()})

scpconf._command.run.run = lambda *arguments: ([], "")
main(["run", "--threads", "1"])
ThreadPoolExecutor(1).submit(ask_for_three).result()
"""
    assert python(code).strip() == "{3}"


def test_a_library_that_loads_during_the_run_is_limited_and_then_freed():
    code = """
import json, threadpoolctl
import scpconf._command.run
from scpconf._command.main import main

def show():
    print(json.dumps({one["filepath"]: one["num_threads"] for one in threadpoolctl.threadpool_info()}))

def run(*arguments):
    show()
    import sklearn.cluster
    show()
    return [], ""

scpconf._command.run.run = run
main(["run", "--threads", "1"])
show()
"""
    at_first, during, after = map(json.loads, filter(None, python(code).splitlines()))
    assert set(during) > set(at_first)
    assert set(during.values()) == {1}
    assert {after[name] for name in set(during) - set(at_first)} == {_threads.n_cores()}


def test_the_hits_do_not_depend_on_the_threads():
    for count in ("1", "3"):
        assert main(["run", "--threads", count, "--out", count, "--quiet"]) == 0
    one, three = (pd.read_csv(f"{count}/hits.csv") for count in ("1", "3"))
    assert len(one)
    pd.testing.assert_frame_equal(one, three, rtol=1e-3, atol=5e-3)  # shrinkage amplifies rounding in float32


@pytest.mark.parametrize("value", ["0", "-1", "1.5", "all", ""])
def test_a_bad_number_of_threads_is_refused_in_one_line(value, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "--threads", value])
    (line,) = capsys.readouterr().err.splitlines()
    assert f"--threads: must be a whole number of at least 1, not {value!r}" in line
    assert not list(Path().iterdir())
