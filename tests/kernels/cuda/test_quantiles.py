import pytest

from sharpel_gpu.kernels.median import cuda as medians
from sharpel_gpu.kernels.quantile.cuda import PROGRAM, case
from tests.kernels.cuda.cases import SEGMENT_LENGTHS, VIEWS, assert_matches_portable


@pytest.mark.parametrize("count", SEGMENT_LENGTHS)
def test_matches_the_portable_body(body_of, count):
    for share in 0.1, 0.5, 1.0:
        assert_matches_portable(body_of(PROGRAM), *case(count, share), program=PROGRAM)


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_views_shared_weights_and_several_launches(body_of, view, monkeypatch):
    monkeypatch.setattr(medians, "_VALUES_PER_LAUNCH", 150)
    values, weights, *others = case(40)
    for each in view(weights), weights[1]:
        assert_matches_portable(body_of(PROGRAM), view(values), each, *others, program=PROGRAM)
