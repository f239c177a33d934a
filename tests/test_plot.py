import array_api_strict
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from sharpel_gpu import SharpElPCA, plot

rng = np.random.default_rng(0)
X = rng.normal(size=(50, 2)) @ [[4, 3, 2, 1], [1, -2, 0, 2]] + 0.1 * rng.normal(size=(50, 4))
X[7] += [2, -2, -4, -3]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def model():
    return SharpElPCA(2).fit(X)


def assert_points(ax, points, is_outlier):
    for drawn, chosen in zip(ax.collections, (~is_outlier, is_outlier), strict=True):
        assert_allclose(np.asarray(drawn.get_offsets()), points[chosen], atol=1e-9)


def test_outlier_map(model, ax):
    found = model.outlier_map(X)
    assert plot.outlier_map(model, X, labels=range(50), ax=ax) is ax
    assert_points(ax, np.c_[found.score_distance, found.orthogonal_distance], found.is_outlier)
    assert ax.lines[0].get_xdata()[0] == found.score_cutoff
    assert ax.lines[1].get_ydata()[0] == found.orthogonal_cutoff
    assert ax.texts[0].get_text() == "7"


def test_scores_of_chosen_components(model, ax):
    assert plot.scores(model, X, components=(1, 0), ax=ax) is ax
    assert_points(ax, model.transform(X)[:, ::-1], model.outlier_map(X).is_outlier)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("PC2", "PC1")


def test_one_component_is_plotted_against_row_order(ax):
    line = SharpElPCA(1).fit(X)
    plot.scores(line, X, ax=ax)
    assert_points(ax, np.c_[np.arange(50), line.transform(X)], line.outlier_map(X).is_outlier)


def test_loadings_show_names_as_written(ax):
    names = [r"$\frac$", "b", "c", "d"]
    named = SharpElPCA(2).fit(pd.DataFrame(X, columns=names))
    assert plot.loadings(named, component=1, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    assert_allclose([bar.get_width() for bar in ax.patches], named.components_[1])


def test_many_loadings_make_a_curve(ax):
    wide = SharpElPCA(1).fit(X.T)
    assert_allclose(plot.loadings(wide, ax=ax).lines[0].get_ydata(), wide.components_[0])


def test_scree_makes_its_own_axes(model):
    matplotlib.use("agg")
    from matplotlib import pyplot

    ax = plot.scree(model)
    pyplot.close(ax.figure)
    shares = 100 * model.explained_dispersion_ratio_
    assert_allclose([bar.get_height() for bar in ax.patches], shares)
    assert_allclose(ax.lines[0].get_ydata(), np.cumsum(shares))


def test_arrays_on_a_device(model):
    on_device = array_api_strict.asarray(X, device=array_api_strict.Device("device1"))
    fitted = SharpElPCA(2).fit(on_device)
    axes = Figure().subplots(4)
    plot.scores(fitted, on_device, labels=range(50), ax=axes[0])
    plot.outlier_map(fitted, on_device, ax=axes[1])
    plot.loadings(fitted, ax=axes[2])
    plot.scree(fitted, ax=axes[3])
    assert_points(axes[0], model.transform(X), model.outlier_map(X).is_outlier)
    assert_allclose([bar.get_width() for bar in axes[2].patches], model.components_[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": (0, 2)}, "no component 2"),
        ({"components": (0,)}, "a pair"),
        ({"labels": ["a"]}, "1 labels for 50 rows"),
    ],
)
def test_bad_arguments(model, ax, options, message):
    with pytest.raises(ValueError, match=message):
        plot.scores(model, X, ax=ax, **options)


@pytest.mark.parametrize("draw", [plot.scree, plot.loadings, lambda model: plot.scores(model, X)])
def test_an_unfitted_model(draw):
    with pytest.raises(ValueError, match="not fitted"):
        draw(SharpElPCA())
