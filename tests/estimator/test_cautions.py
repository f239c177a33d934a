"""No silent wrong answer: what each estimator corrects, and what it warns of."""

import numpy as np
import pytest
from scipy import stats
from sklearn import datasets

from benchmarks.datasets import low_rank, planted_line
from sharpel_gpu import RobustPCA, SharpElPCA
from tests.estimator.test_release_1 import opened, table

both = pytest.mark.parametrize("estimator", [SharpElPCA, RobustPCA])


@pytest.mark.parametrize(
    "options", [{}, {"scale": True}, {"refine": "l1"}, {"n_components": 3}], ids=str
)
@pytest.mark.filterwarnings("ignore:The outlier map flags")
def test_a_cell_that_captures_a_component_is_named(xp, rng, options):
    X = low_rank(rng, 500, 8)
    X[123, 5] = -9999
    with pytest.warns(UserWarning, match=r"row 123 .* -9999, in column 5\. Use RobustPCA"):
        SharpElPCA(**options).fit(xp.asarray(X))


@pytest.mark.parametrize("column", range(4))
@pytest.mark.filterwarnings("ignore:The outlier map flags")
def test_so_is_one_in_iris(column):
    X = datasets.load_iris(as_frame=True).data
    X.iloc[7, column] = -9999
    with pytest.warns(UserWarning, match=rf"row 7 .* column '{X.columns[column][:11]}"):
        SharpElPCA().fit(X)


def test_so_are_a_few_rows(rng):
    X = low_rank(rng, 6000, 80)
    X[[20, 5500]] = 1e4 * rng.normal(size=80)
    with pytest.warns(
        UserWarning, match=r"Component 1 is decided by row (20, row 5500|5500, row 20) "
    ):
        SharpElPCA().fit(X)


@pytest.mark.filterwarnings("ignore:The outlier map flags")
def test_collapsed_medians_are_named(rng):
    with pytest.warns(UserWarning, match="Most cells are zero.*column .* on its own"):
        SharpElPCA().fit(np.log1p(rng.poisson(0.2, (300, 30))))


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits", "diabetes"])
def test_ordinary_tables_draw_no_warning(recwarn, name):
    SharpElPCA().fit(getattr(datasets, f"load_{name}")().data)
    assert not recwarn.list


def test_nor_do_the_papers_outliers_or_far_rows_on_the_line(rng, recwarn):
    SharpElPCA(1).fit(planted_line(rng, 100, 500).rows)
    SharpElPCA(3).fit(planted_line(rng, 100, 20).rows)
    SharpElPCA(1).fit(
        np.outer(rng.standard_cauchy(300), [1, 2, 3]) + 0.05 * rng.normal(size=(300, 3))
    )
    assert not recwarn.list


def test_a_wide_map_warns_of_new_rows_but_not_of_its_own(rng):
    X = low_rank(rng, 220, 500)
    pca = SharpElPCA().fit(X[:20])
    pca.outlier_map(X[:20])
    with pytest.warns(UserWarning, match="With 20 training rows for 500 columns"):
        pca.outlier_map(X[20:])


@both
@pytest.mark.parametrize("share", [0.55, 0.8])
def test_identical_rows_do_not_make_outliers_of_the_rest(rng, estimator, share):
    X, count = low_rank(rng, 300, 8), int(300 * share)
    X[:count] = X[0]
    X[-1] += 3 * rng.normal(size=8)
    flagged = estimator().fit(X).outlier_map(X).is_outlier
    assert not flagged[:count].any()
    assert flagged[count:].mean() < 0.2
    assert flagged[-1]


@both
def test_many_flagged_training_rows_draw_a_warning(rng, estimator):
    X = low_rank(rng, 200, 10)
    X[:60] += 0.7 * rng.normal(size=(60, 10))
    with pytest.warns(UserWarning, match=r"flags \d+% of the training rows"):
        estimator().fit(X)


@both
@pytest.mark.parametrize("level", [0.8, 0.975, 0.995])
def test_the_level_is_the_share_within_each_cutoff(rng, estimator, level):
    X = low_rank(rng, 8000, 12)
    options = {"refine": "trim"} if estimator is SharpElPCA else {}
    found = estimator(**options).fit(X[:2000]).outlier_map(X[2000:], level=level)
    assert found.score_cutoff == pytest.approx(stats.chi2.ppf(level, 2) ** 0.5)
    beyond = (
        found.score_distance > found.score_cutoff,
        found.orthogonal_distance > found.orthogonal_cutoff,
    )
    assert np.mean(beyond, axis=1) == pytest.approx([1 - level] * 2, rel=0.5)


@pytest.mark.parametrize("level", [0, 0.05, 1, 97.5, "0.9", np.nan])
def test_a_bad_level(level):
    with pytest.raises(ValueError, match="level must be"):
        opened("plain", "npz").outlier_map(table("plain"), level=level)


def test_a_model_of_format_1_estimates_other_levels_and_fills_gaps(rng):
    X, model = table("imputing"), opened("imputing", "pickle")
    with pytest.warns(UserWarning, match="estimated"):
        assert (
            model.outlier_map(X, level=0.999).orthogonal_cutoff
            > model.outlier_map(X).orthogonal_cutoff
        )
    gaps = np.arange(4) == rng.integers(4, size=(150, 1))
    errors = model.inverse_transform(model.transform(np.where(gaps, np.nan, X))) - X
    assert np.sqrt(np.mean(errors[gaps] ** 2)) < 0.5 * np.sqrt(
        np.mean((X - np.median(X, axis=0))[gaps] ** 2)
    )


@both
@pytest.mark.parametrize(("dtype", "total"), [("f8", 1), ("f8", 1e20), ("f4", 100)])
@pytest.mark.filterwarnings("ignore:The MAD of column 8")
def test_a_spread_at_rounding_level_is_zero(rng, estimator, dtype, total):
    X, shares = low_rank(rng, 300, 8).astype(dtype), rng.dirichlet(np.ones(30), 300).astype(dtype)
    sums = np.cumsum(shares * total, axis=1)[:, -1]
    assert len(set(sums)) > 2
    flags = [
        estimator(scale=True).fit(each).outlier_map(each).is_outlier for each in (X, np.c_[X, sums])
    ]
    assert np.sum(flags[0] != flags[1]) <= 1


def test_more_components_than_rows(rng):
    X = low_rank(rng, 312, 100, noise=1)
    with pytest.warns(UserWarning, match="ran out after 12") as caught:
        pca = SharpElPCA(0.99).fit(X[:12])
    assert f"still hold {pca.explained_dispersion_ratio_[12:].sum():.1%}" in str(caught[0].message)
    assert not pca.outlier_map(X[:12]).is_outlier.any()
    assert pca.outlier_map(X[12:]).is_outlier.mean() < 0.25
    assert pca.outlier_map(X[12:] + 3 * rng.normal(size=(300, 100))).is_outlier.all()


@pytest.mark.parametrize("shape", [(12, 100), (12, 30), (30, 40), (5, 300)])
@pytest.mark.filterwarnings("ignore:The data ran out")
def test_all_components_of_a_wide_clean_table_flag_few_rows(rng, shape):
    X, new = rng.normal(size=shape), rng.normal(size=(200, shape[1]))
    pca = SharpElPCA(None).fit(X)
    assert pca.outlier_map(X).is_outlier.mean() < 0.05
    assert pca.outlier_map(new).is_outlier.mean() < 0.1
    assert pca.outlier_map(4 * new).is_outlier.mean() > 0.95


@pytest.mark.parametrize("share", [0.1, 0])
@pytest.mark.parametrize(
    ("dtype", "size", "digits"), [("f8", 50, 9), ("f8", 1e7, 5), ("f4", 50, 3)]
)
def test_a_balance_column_fits_as_it_does_when_rounded(rng, share, dtype, size, digits):
    X = (size * (4 + low_rank(rng, 300, 6))).round(2).astype(dtype)
    balance = (X[:, 0] + X[:, 1]).round(2) - X[:, 0] - X[:, 1]
    assert balance.any()
    count = int(300 * share)
    balance[:count] = rng.normal(size=count).round(2)
    fits = []
    for column in (balance, balance.round(digits)):
        with pytest.warns(UserWarning, match="The MAD of column 6|is decided by") as caught:
            fits.append(SharpElPCA(scale=True).fit(np.c_[X, column]))
        assert any("MAD" in str(each.message) for each in caught)
    np.testing.assert_allclose(fits[0].scale_, fits[1].scale_, rtol=1e-4)
    np.testing.assert_allclose(fits[0].components_, fits[1].components_, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Component . is decided")
def test_tiny_units_and_counts_are_not_taken_for_rounding(rng):
    X = np.c_[1e15 * rng.normal(size=200), 1e-15 * rng.normal(size=200), rng.poisson(9, 200)]
    X[0, 1:] = 1e20
    expected = stats.median_abs_deviation(X, scale="normal")
    np.testing.assert_allclose(SharpElPCA(1, scale=True).fit(X).scale_, expected)
