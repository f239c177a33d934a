"""How the package behaves in a process: imports, caches, threads, forks and Ctrl-C."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import sharpel_gpu
from sharpel_gpu import fit_line
from sharpel_gpu._execution import threads
from sharpel_gpu._execution.batches import in_batches
from sharpel_gpu._execution.cgroups import cpu_quota

FIT = """
import numpy as np, sharpel_gpu
X = np.random.default_rng(0).normal(size=(400, 200))
pivot = sharpel_gpu.fit_line(X, n_threads=2).pivot
"""
KERNEL = """
from sharpel_gpu.kernels import simd
plan = simd.PLANS[simd.host_plan_name()]
kernel = sharpel_gpu.kernels.tangent.cpu.tangent_loop(plan.bits, True)
"""
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def run(code, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_heavy_libraries_load_only_when_needed():
    heavy = "{'sklearn', 'numba', 'cupy', 'pandas', 'matplotlib', 'dask', 'torch'}"
    show = f"import sys; print(sorted({heavy} & set(sys.modules)))"
    assert run(f"import sharpel_gpu; {show}\n{FIT}\n{show}").split() == ["[]", "['numba']"]


def test_a_small_fit_compiles_no_screening():
    code = """
import sys, numpy as np, sharpel_gpu
X = np.random.default_rng(0).normal(size=(3000, 6))
lines = [sharpel_gpu.fit_line(X, screen=screen) for screen in (True, False)]
print(lines[0].objective == lines[1].objective, "sharpel_gpu.kernels.tangent.cpu" in sys.modules)
"""
    assert run(code) == "True False"


def test_small_jobs_do_not_even_load_numba(tmp_path):
    code = """
import sys, numpy as np
from sharpel_gpu import RobustPCA, SharpElPCA
from sharpel_gpu.cli import main
random = np.random.default_rng(0)
X = random.normal(size=(420, 3)) @ random.normal(size=(3, 12)) + random.normal(size=(420, 12))
np.save("small.npy", X)
for flags in ([], ["--robust"]):
    main(["fit", "small.npy", "-o", f"out{len(flags)}", *flags], standalone_mode=False)
X[::7, 3] = np.nan
for model in (RobustPCA("auto"), SharpElPCA(None, missing="impute")):
    model.fit(X).transform(X), model.outlier_map(X)
print("numba" in sys.modules)
"""
    assert run(code, cwd=tmp_path).splitlines()[-1] == "False"


def test_without_the_jit_a_large_job_takes_the_portable_kernels():
    code = """
import sys
from sharpel_gpu.cli import doctor
sharpel_gpu.RobustPCA().fit_transform(X), sharpel_gpu.project(X, X[:2])
print(pivot, doctor._check_cpu().passed, [name for name in sys.modules if name.endswith("jit")])
"""
    pivot = fit_line(np.random.default_rng(0).normal(size=(400, 200))).pivot
    found = run(FIT + code, NUMBA_DISABLE_JIT="1")
    assert found.startswith(f"{pivot} True")
    assert "sharpel_gpu" not in found


ONE_KERNEL = """
import numpy as np
from sharpel_gpu.kernels.sweep import cpu
quotients = cpu.normalised(np.ones((1, 1)), np.full(1, 4.0), float)
print(quotients[0, 0], len(cpu._divide.stats.cache_hits))
"""


@posix_only
def test_a_full_or_damaged_cache_costs_only_time(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"
    cache = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    assert run(full + ONE_KERNEL, **cache) == "0.25 0"
    assert not list(tmp_path.rglob("*.nbc"))
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert [run(ONE_KERNEL, **cache) for _ in range(2)] == ["0.25 0", "0.25 1"]


def test_compiled_code_is_cached(tmp_path):
    code = FIT + KERNEL + "print(len(kernel.stats.cache_misses))"
    assert [run(code, NUMBA_CACHE_DIR=str(tmp_path)) == "0" for _ in range(2)] == [False, True]


def test_runs_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "sharpel_gpu"
    shutil.copytree(
        Path(sharpel_gpu.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # Files where the cache folders would go stop even root, which permissions do not.
    blocked = package / "kernels" / "tangent" / "__pycache__"
    blocked.touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    code = FIT + KERNEL + "print(kernel.stats.cache_path)"
    assert run(code, cwd=tmp_path, **nowhere) == "None"


def test_a_broken_cupy_does_not_break_a_cpu_fit(tmp_path):
    (tmp_path / "cupy.py").write_text("raise OSError('libcudart is missing')")
    code = "from sharpel_gpu._execution import costs, devices; costs.START_SECONDS = -1" + FIT
    assert "libcudart is missing" in run(code + "print(devices.gpu_problem())", cwd=tmp_path)


@posix_only
def test_a_forked_child_can_fit():
    code = """
import multiprocessing
def fit(_):
    return sharpel_gpu.fit_line(X, n_threads=2).pivot
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map(fit, range(2)) == [pivot] * 2)
"""
    assert run(FIT + code) == "True"


@posix_only
@pytest.mark.parametrize("screen", [True, False])
def test_ctrl_c_stops_a_fit_that_would_take_many_minutes(screen):
    code = f"""
import signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
X = np.random.default_rng(0).normal(size=(200, 100_000))
threading.Timer(1, print, ["fitting"], {{"flush": True}}).start()
sharpel_gpu.fit_line(X, screen={screen}, device="cpu", n_threads=2)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", FIT + code], **pipes) as child:
        try:
            child.stdout.readline()
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_fits_from_several_threads_agree_and_restore_blas(rng):
    tables = [rng.normal(size=(300, 150)) for _ in range(6)]
    expected = [fit_line(X).coefficients for X in tables]
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        found = [line.coefficients for line in pool.map(fit_line, tables)]
    np.testing.assert_array_equal(found, expected)
    assert threadpool_info() == before


@pytest.mark.parametrize(
    ("setting", "expected"), [("", 6), ("2", 2), ("3,1", 3), ("9", 6), ("x", 6)]
)
def test_the_default_thread_count_honours_affinity_and_omp(monkeypatch, setting, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    monkeypatch.setattr(threads, "_cpu_quota", lambda: None)
    assert threads.default_thread_count() == expected
    monkeypatch.setattr(threads, "_cpu_quota", lambda: 4)
    assert threads.default_thread_count() == min(expected, 4)


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/pod/job", {"pod/job/cpu.max": "max 100000", "pod/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "5000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("4:memory:/\n2:cpu,cpuacct:/hidden", {"cpu/cpu.cfs_quota_us": "200000"}, 2),
        ("2:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "400000"}, 4),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1"}, None),
        ("3:cpuset:/", {"cpu/cpu.cfs_quota_us": "200000"}, None),
    ],
)
def test_a_containers_cpu_quota_is_read(tmp_path, membership, files, expected):
    assert cpu_quota(tmp_path) is None
    periods = {name.replace("quota", "period"): "100000" for name in files} | files
    texts = {f"sys/fs/cgroup/{name}": text for name, text in periods.items()}
    for name, text in (texts | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path) == expected


def test_an_error_in_any_thread_reaches_the_caller():
    with threads.using_threads(3), pytest.raises(ZeroDivisionError):
        threads.parallel_map(lambda item: 1 / item, range(50, -1, -1))


def test_a_caller_that_waits_helps_with_nested_work():
    outer, inner = threading.Barrier(2, timeout=20), threading.Barrier(2, timeout=20)

    def work(_):
        outer.wait()
        if threading.current_thread() is not threading.main_thread():
            return sorted(threads.parallel_map(lambda _: inner.wait(), range(2)))
        return None

    with threads.using_threads(2):
        assert [0, 1] in threads.parallel_map(work, range(2))


def test_a_batch_that_runs_out_of_memory_is_halved():
    def work(part, limit=3):
        if part.stop - part.start > limit:
            raise MemoryError
        return (np.arange(part.start, part.stop),)

    np.testing.assert_array_equal(in_batches(work, 50, 40)[0], np.arange(50))
    with pytest.raises(MemoryError):
        in_batches(lambda part: work(part, 0), 50, 40)


def test_after_an_interruption_a_helper_stops_at_its_next_step():
    has_begun, steps = threading.Event(), []

    def work(_):
        if threading.current_thread() is threading.main_thread():
            has_begun.wait(30)
            raise KeyboardInterrupt
        has_begun.set()
        while len(steps) < 5000:  # Each is too small to be shared.
            steps.extend(threads.parallel_map(time.sleep, [0.001]))

    with pytest.raises(KeyboardInterrupt), threads.using_threads(2):
        threads.parallel_map(work, range(2))
    assert has_begun.is_set()
    assert len(steps) < 5000
