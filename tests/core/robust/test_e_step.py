import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sharpel_gpu._support.arrays import to_numpy
from sharpel_gpu.core.robust.e_step import covariances_of, posterior_of, prediction_errors
from tests.core.robust.samples import covariance_of, factor_model, fitted, planted, rows_from


def test_it_is_the_gaussian_conditional_on_the_trusted_cells(rng):
    model = factor_model(rng, 3, 9)
    rows, covariance = rows_from(model, rng, 6), covariance_of(model)
    rows[0, 2], rows[1, [0, 5]] = 40, np.nan
    found = posterior_of(rows, model, has_roots=True)
    assert not found.trusted[0, 2]
    for i, row in enumerate(rows):
        trusted = np.flatnonzero(found.trusted[i])
        gain = np.linalg.solve(covariance[np.ix_(trusted, trusted)], model.loadings[:, trusted].T)
        np.testing.assert_allclose(found.factors[i], row[trusted] @ gain)
        unexplained = np.eye(3) - model.loadings[:, trusted] @ gain
        np.testing.assert_allclose(covariances_of(found)[i], unexplained.ravel(), atol=1e-12)
        for j in np.flatnonzero(~np.isnan(row)):
            others = trusted[trusted != j]
            slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, j])
            deviation = np.sqrt(covariance[j, j] - slopes @ covariance[others, j])
            assert found.predictions[i, j] == pytest.approx(slopes @ row[others])
            assert found.residuals[i, j] == pytest.approx(
                (row[j] - slopes @ row[others]) / deviation
            )


def test_prediction_errors_are_those_of_the_precision_matrix(rng):
    model = factor_model(rng, 3, 9)
    expected = np.linalg.inv(covariance_of(model)).diagonal() ** -0.5
    np.testing.assert_allclose(prediction_errors(model), expected)


def with_a_derived_column(rng):
    A = planted(rng, 200, 8, 3, 0.1)[0]
    X = np.c_[A, A[:, 0] * 1.8 + 32]
    X[rng.random(X.shape) < 0.03] += 15
    X[rng.random(X.shape) < 0.03] = np.nan
    return X


@pytest.fixture(scope="module", params=["derived column", "skewed", "groups"])
def model_and_rows(request):
    rng = np.random.default_rng(0)
    X = with_a_derived_column(rng)
    if request.param == "skewed":
        X = np.exp(np.minimum(X, 40) / 4)
    elif request.param == "groups":
        X[:80, 1:5] += 60
    pca = fitted(X, 3, groups=np.arange(200) < 80 if request.param == "groups" else None)[0]
    return pca, X, answers(pca, X)


def answers(pca, X):
    found = pca.outlier_map(X)
    distances = found.score_distance, found.orthogonal_distance, pca.score_samples(X)
    return np.column_stack(
        [to_numpy(each) for each in (pca.repair(X), pca.transform(X), *distances)]
    )


@given(which=st.lists(st.integers(0, 199), min_size=1, max_size=40))
def test_a_rows_answer_does_not_depend_on_its_batch(model_and_rows, which):
    pca, X, expected = model_and_rows
    np.testing.assert_allclose(answers(pca, X[which]), expected[which], rtol=1e-4, atol=1e-4)


def test_nor_on_its_back_end(xp, model_and_rows):
    pca, X, expected = model_and_rows
    np.testing.assert_allclose(answers(pca, xp.asarray(X)), expected, rtol=1e-4, atol=1e-4)


def test_nor_on_its_chunk(model_and_rows):
    da, (pca, X, expected) = pytest.importorskip("dask.array"), model_and_rows
    found = pca.repair(da.from_array(X, chunks=(37, 9))).compute()
    np.testing.assert_allclose(found, expected[:, :9], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_derived_column_leaves_the_score_sound(seed):
    X = with_a_derived_column(np.random.default_rng(seed))
    assert fitted(X, 3)[0].score(X) > -100


@pytest.mark.parametrize("seed", range(3))
def test_a_temperature_in_both_units_is_not_wrong(seed):
    X = planted(np.random.default_rng(seed), 300, 8, 2, 0.5)[0]
    X = np.c_[X, X[:, 0] * 1.8 + 32]
    assert fitted(X, scale=True)[0].cell_map(X).is_outlier.sum() <= 8
