"""The first-use check and the choice of device. test_stand_in.py runs these without a card."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sharpel_gpu import SharpElPCA, kernels
from sharpel_gpu._support.arrays import map_arrays, to_numpy
from sharpel_gpu.kernels import cuda as programs
from sharpel_gpu.kernels.median import cuda as median
from sharpel_gpu.kernels.posterior import cuda as posterior
from sharpel_gpu.kernels.regression import cuda as regression
from sharpel_gpu.kernels.tangent import cuda, portable
from tests.kernels.cuda.cases import MEDIANS, POSTERIOR, REGRESSION, assert_matches_portable

FLOAT32 = cuda.PROGRAMS["float32"]
pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("first_use")]


@pytest.fixture
def cupy():
    return pytest.importorskip("cupy")


@pytest.fixture
def launched(monkeypatch):
    """The program of each call that reached a kernel."""
    seen, run = [], programs.Program.run
    monkeypatch.setattr(
        programs.Program, "run", lambda self, *case: seen.append(self) or run(self, *case)
    )
    return seen


def assert_right(cupy, primitive, program, case):
    def body(*case):
        return map_arrays(primitive(*map_arrays(case, cupy.asarray)), to_numpy)

    assert_matches_portable(body, *case, program=program)


def assert_its_primitive_is_right(cupy, program):
    primitive = getattr(kernels, program.portable.__name__)
    assert_right(cupy, primitive, program, next(iter(program.cases())))


@pytest.mark.parametrize("program", kernels.cuda_programs(), ids=lambda program: program.name)
def test_the_shipped_kernels_pass_and_are_chosen(cupy, launched, program):
    assert program.problem(cupy.cuda.Device()) is None
    launched.clear()
    assert_its_primitive_is_right(cupy, program)
    assert launched == [program]


@pytest.mark.parametrize(
    ("program", "old", "new", "message"),
    [
        (FLOAT32, "constexpr int THREADS", "#error broken\n", "failed to compile"),
        (FLOAT32, "value[p][j] += pairs.value", "value[p][j] = pairs.value", "disagrees"),
        (FLOAT32, "half > 0", "half > 1", "disagrees"),
        (MEDIANS, "found.through <= total / 2 + slack", "false", "disagrees"),
        (REGRESSION, "own_allowed[l] : 0", "1 : 0", "disagrees"),
        (POSTERIOR, "|| is_last", "|| true", "disagrees"),
        (POSTERIOR, "if (sharers == 1) return;", "", "disagrees"),
    ],
    ids=["no build", "tiled", "streamed", "ties", "held scores", "second screen", "unshared sums"],
)
def test_a_bad_kernel_warns_once_and_the_answer_is_right(
    cupy, monkeypatch, launched, program, old, new, message
):
    source = program.source().replace(old, new)
    monkeypatch.setattr(programs.Program, "source", lambda _: source)
    with pytest.warns(RuntimeWarning, match=f"{program.name} kernel on GPU 0 {message}"):
        assert_its_primitive_is_right(cupy, program)
    launched.clear()
    assert_its_primitive_is_right(cupy, program)
    assert not launched


@pytest.mark.parametrize(
    ("module", "limit"),
    [(median, "LONGEST_SEGMENT"), (regression, "_WORK_PER_ROW"), (posterior, "_WORK_PER_ROW")],
)
def test_rows_too_long_for_a_block_take_the_portable_body(
    cupy, monkeypatch, launched, module, limit
):
    monkeypatch.setattr(module, limit, 30)
    assert_its_primitive_is_right(cupy, module.PROGRAM)
    assert not launched


def test_rows_that_run_out_of_steps_are_finished_by_the_portable_body(cupy, monkeypatch, rng):
    assert REGRESSION.problem(cupy.cuda.Device()) is None
    plan_for = regression.plan_for
    monkeypatch.setattr(
        regression, "plan_for", lambda *size: plan_for(*size)._replace(most_steps=6)
    )
    case = rng.normal(size=(30, 20)), rng.normal(size=(3, 20)), np.ones((30, 20)), np.ones((30, 3))
    assert 0 < np.isnan(REGRESSION.run(*map(cupy.asarray, case)).get()[:, 0]).sum() < 30
    assert_right(cupy, kernels.l1_regression, REGRESSION, case)


def test_running_out_of_memory_is_no_verdict_on_the_kernel(cupy, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(programs.Program, "run", exhausted)
        with pytest.raises(MemoryError):
            MEDIANS.problem(cupy.cuda.Device())
    assert MEDIANS.problem(cupy.cuda.Device()) is None


def test_threads_share_one_check_for_each_program(cupy, monkeypatch):
    checked, self_check = [], programs._self_check
    monkeypatch.setattr(
        programs, "_self_check", lambda program: checked.append(program) or self_check(program)
    )
    with ThreadPoolExecutor(6) as pool:
        found = pool.map(lambda each: each.problem(cupy.cuda.Device(0)), [FLOAT32, MEDIANS] * 3)
        assert set(found) == {None}
    assert sorted(program.name for program in checked) == [FLOAT32.name, MEDIANS.name]


def test_a_verdict_holds_for_its_own_device_only(cupy, monkeypatch):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    monkeypatch.setattr(programs, "_self_check", lambda _: [None, "fails"][cupy.cuda.Device().id])
    with warnings.catch_warnings(action="ignore"):
        assert MEDIANS.problem(cupy.cuda.Device(1)) == "fails"
    assert MEDIANS.problem(cupy.cuda.Device(0)) is None


def test_work_stays_on_the_device_of_the_input(cupy, rng):
    last = cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1)
    case, data = cuda.exact_case(3, 5, 40, np.float32), rng.standard_normal((200, 6))
    with last:
        device_case, device_data = [cupy.asarray(each) for each in case], cupy.asarray(data)

    values, _ = kernels.tangents(*device_case)
    components = SharpElPCA(2).fit(device_data).components_
    assert values.device == components.device == last
    assert cupy.cuda.runtime.getDevice() == 0
    np.testing.assert_array_equal(values.get(), portable.tangents(*case)[0])
    np.testing.assert_allclose(components.get(), SharpElPCA(2).fit(data).components_, atol=1e-10)
