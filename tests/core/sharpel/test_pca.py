import numpy as np
import pytest
from scipy import stats

from sharpel_gpu import SharpElPCA
from sharpel_gpu._support.arrays import device_of, to_numpy
from sharpel_gpu.core.sharpel import deflation
from tests.awkward import KINDS, draw
from tests.oracles import REFERENCE_TABLES, assert_orthonormal, assert_same_up_to_sign, reference

# These tables are hard on purpose; test_cautions.py tests what is said of them.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The outlier map flags", "ignore:Component . is decided", "ignore:Most cells are zero"
)


@pytest.mark.parametrize("name", REFERENCE_TABLES)
@pytest.mark.parametrize("case", ["median_centered", "uncentered"])
def test_components_objectives_and_scores_are_pcal1s(xp, name, case):
    X, answers = reference(name)
    expected, data = answers[case], xp.asarray(X)
    pca = SharpElPCA(len(expected["components"]), center=case == "median_centered").fit(data)
    components = to_numpy(pca.components_)
    assert_same_up_to_sign(components, expected["components"])
    assert np.all(components.max(axis=1) == np.abs(components).max(axis=1))
    np.testing.assert_allclose(to_numpy(pca.objectives_), expected["objectives"], rtol=1e-9)
    restored = to_numpy(pca.inverse_transform(pca.transform(data)))
    assert np.abs(X - restored).sum() == pytest.approx(expected["l1_projection_error"], rel=1e-9)


@pytest.mark.filterwarnings("ignore:The data ran out")
@pytest.mark.parametrize("kind", KINDS)
def test_later_components_do_not_depend_on_screening_or_back_end(xp, kind):
    X = draw(kind, 0, 120, 8)
    pca, plain = SharpElPCA(4).fit(xp.asarray(X)), SharpElPCA(4, screen=False).fit(X)
    assert_orthonormal(to_numpy(pca.components_))
    np.testing.assert_array_equal(to_numpy(pca.pivots_), plain.pivots_)
    # What is left after a near cancellation is known only roughly.
    atol = 1e-5 if kind in ("rank 1 + 1e-7 noise", "one row × 1e9") else 1e-9
    np.testing.assert_allclose(to_numpy(pca.components_), plain.components_, atol=atol)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_everything_stays_on_the_inputs_device(xp, rng, dtype):
    data = xp.asarray(rng.normal(size=(50, 5)).astype(dtype))
    pca = SharpElPCA(scale=True).fit(data)
    scores, found = pca.transform(data), pca.outlier_map(data)
    fitted = [pca.components_, pca.center_, pca.scale_, pca.explained_dispersion_ratio_]
    for array in [*fitted, scores, pca.inverse_transform(scores), found.score_distance]:
        assert (type(array), device_of(array), array.dtype) == (
            type(data),
            device_of(data),
            data.dtype,
        )
    np.testing.assert_allclose(pca.transform(to_numpy(data)), to_numpy(scores), atol=1e-6)


def test_orthogonal_scores(rng):
    X = rng.normal(size=(40, 5))
    pca = SharpElPCA(projection="l2")
    np.testing.assert_allclose(pca.fit_transform(X), (X - np.median(X, axis=0)) @ pca.components_.T)


@pytest.mark.parametrize("rank", [0, 1, 2])
@pytest.mark.parametrize("n", [3, 60])
def test_the_basis_is_completed_when_nothing_is_left(xp, rng, rank, n):
    X = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, 6))
    with pytest.warns(UserWarning, match=f"ran out after {rank} of 5"):
        pca = SharpElPCA(5, center=False).fit(xp.asarray(X))
    assert_orthonormal(to_numpy(pca.components_))
    assert to_numpy(pca.pivots_)[rank:].tolist() == [-1] * (5 - rank)
    assert to_numpy(pca.explained_dispersion_ratio_).sum() == pytest.approx(min(rank, 1))
    restored = pca.inverse_transform(pca.transform(xp.asarray(X)))
    np.testing.assert_allclose(to_numpy(restored), X, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "rank"), [(60, 1), (60, 4), (5, 5), (5000, 3)])
def test_more_components_than_the_rank(xp, rng, dtype, n, rank):
    X = (rng.normal(size=(n, rank)) @ rng.normal(size=(rank, 20))).astype(dtype)
    with pytest.warns(UserWarning, match=f"ran out after {rank} of 7"):
        pca = SharpElPCA(7, center=False).fit(xp.asarray(X))
    assert_orthonormal(to_numpy(pca.components_), atol=5 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "kind", ["60 orders apart", "one row × 1e9", "rank 1 + 1e-7 noise", "cauchy"]
)
def test_full_rank_of_any_scale_draws_no_warning(kind):
    assert -1 not in SharpElPCA(None).fit(draw(kind, 0, 100, 6)).pivots_


def test_noise_in_huge_columns_does_not_hide_small_ones(rng):
    huge, small = rng.normal(size=(80, 1)) * [1e30, 3e29], rng.normal(size=(80, 1)) * [3e-30, 4e-30]
    pca = SharpElPCA(2, center=False).fit(np.hstack([huge, small]))
    np.testing.assert_allclose(pca.components_[1], [0, 0, 0.6, 0.8], atol=1e-9)


def test_a_line_inside_the_span_so_far_still_gives_a_component(rng, monkeypatch):
    lines, best_line = [], deflation.best_line
    monkeypatch.setattr(deflation, "best_line", lambda *a: lines.append(best_line(*a)) or lines[0])
    X = rng.normal(size=(50, 2)) @ rng.normal(size=(2, 5))
    components = SharpElPCA(2, center=False).fit(X).components_
    assert_orthonormal(components)
    np.testing.assert_allclose(X @ components.T @ components, X, atol=1e-12)


@pytest.mark.parametrize("size", [1e-300, 1e300])
@pytest.mark.parametrize("options", [{}, {"scale": True}, {"refine": "l1"}, {"refine": "trim"}])
def test_extreme_magnitudes(size, options):
    X = draw("planted line", 0, 61, 6)
    pca, scaled = SharpElPCA(**options).fit(X), SharpElPCA(**options).fit(X * size)
    np.testing.assert_allclose(scaled.components_, pca.components_, atol=1e-8)
    np.testing.assert_allclose(scaled.explained_dispersion_ratio_, pca.explained_dispersion_ratio_)
    np.testing.assert_allclose(
        scaled.inverse_transform(scaled.transform(X * size)) / size,
        pca.inverse_transform(pca.transform(X)),
        atol=1e-6,
    )
    np.testing.assert_array_equal(
        scaled.outlier_map(X * size).is_outlier, pca.outlier_map(X).is_outlier
    )


def test_shares_of_dispersion(xp):
    X, _ = reference("iris")
    pca = SharpElPCA(None).fit(xp.asarray(X))
    V, centered = to_numpy(pca.components_), X - np.median(X, axis=0)
    left = [np.linalg.norm(centered - centered @ V[:k].T @ V[:k], axis=1).sum() for k in range(5)]
    shares = to_numpy(pca.explained_dispersion_ratio_)
    np.testing.assert_allclose(shares, -np.diff(left) / left[0])
    assert shares.sum() == pytest.approx(1, abs=1e-14)
    for share, count in [(shares[0] - 0.01, 1), (shares[0] + 0.01, 2), (1 - 1e-9, 4)]:
        assert SharpElPCA(float(share)).fit(xp.asarray(X)).n_components_ == count


def test_scale_is_the_normal_consistent_mad(xp):
    X, _ = reference("wine")
    mad = stats.median_abs_deviation(X, scale="normal")
    pca = SharpElPCA(scale=True).fit(xp.asarray(X))
    np.testing.assert_allclose(to_numpy(pca.scale_), mad)
    np.testing.assert_allclose(to_numpy(pca.components_), SharpElPCA().fit(X / mad).components_)


def test_a_mad_of_zero_falls_back_and_is_named(rng):
    import pandas as pd

    frame = pd.DataFrame({"a": rng.normal(size=10), "rare": [0] * 8 + [5, 5], "same": 7})
    with pytest.warns(UserWarning, match="column 'rare', 'same' is zero"):
        pca = SharpElPCA(1, scale=True).fit(frame)
    np.testing.assert_allclose(pca.scale_[1:], [np.sqrt(np.pi / 2), 1])


@pytest.mark.parametrize("n", [40, 1500])
@pytest.mark.parametrize("options", [{"penalty": 3.0}, {"scale": True}, {"refine": "trim"}])
def test_an_integer_weight_repeats_its_row(xp, rng, n, options):
    X, weights = draw("planted line", 0, n, 5), rng.integers(0, 4, n)
    pca = SharpElPCA(**options).fit(xp.asarray(X), sample_weight=xp.asarray(weights))
    repeated = SharpElPCA(**options).fit(np.repeat(X, weights, axis=0))
    for name in ("components_", "center_", "scale_", "objectives_", "explained_dispersion_ratio_"):
        np.testing.assert_allclose(to_numpy(getattr(pca, name)), getattr(repeated, name), atol=1e-9)
    cutoffs = (model.outlier_map(X).orthogonal_cutoff for model in (pca, repeated))
    assert next(cutoffs) == pytest.approx(next(cutoffs))


def test_results_repeat_to_the_bit_on_any_number_of_threads():
    X = draw("planted line", 0, 9000, 20)
    first, second = (SharpElPCA(3, n_threads=count).fit(X) for count in (1, 3))
    np.testing.assert_array_equal(first.components_, second.components_)
    np.testing.assert_array_equal(first.objectives_, second.objectives_)
    np.testing.assert_array_equal(first.transform(X), second.transform(X))


def test_verbose_draws_a_bar_and_silence_is_the_default(rng, capsys):
    X = rng.normal(size=(40, 5))
    SharpElPCA().fit(X)
    assert capsys.readouterr() == ("", "")
    SharpElPCA(verbose=True).fit(X)
    assert "2.0/2 components" in capsys.readouterr().err


@pytest.mark.parametrize("weight", [1, 1e-310])
def test_a_row_of_no_weight_may_hold_anything_finite(rng, weight):
    X = rng.normal(size=(50, 6)) / 100
    X[0] = 1e308
    pca = SharpElPCA(scale=True).fit(X, sample_weight=np.append(0, np.full(49, weight)))
    expected = SharpElPCA(scale=True).fit(X[1:])
    np.testing.assert_allclose(pca.components_, expected.components_, atol=1e-9)
    np.testing.assert_allclose(
        pca.explained_dispersion_ratio_, expected.explained_dispersion_ratio_
    )


def test_attributes_that_overflow_float32_are_an_error():
    with pytest.raises(ValueError, match="overflows"):
        SharpElPCA(1, scale=True).fit(np.float32([[3e38, -3e38], [-3e38, 3e38]]))
