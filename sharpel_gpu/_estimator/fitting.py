"""Run each estimator's fit on placed data: check it, call the core, and warn of what it found."""

import dataclasses
import functools

from sharpel_gpu._estimator import cautions, unseen
from sharpel_gpu._estimator.cautions import Names
from sharpel_gpu._estimator.progress import Progress
from sharpel_gpu._execution.table import side_by_side
from sharpel_gpu._input.source import Data
from sharpel_gpu._support.arrays import Array, count_true, move, ones_where
from sharpel_gpu.core.gaps import Support, column_support, cut_off_columns
from sharpel_gpu.core.imputation import fit_with_gaps
from sharpel_gpu.core.model import FORMAT_2_SCREEN, RobustModel, SharpElModel, Unseen
from sharpel_gpu.core.robust import fit as robust
from sharpel_gpu.core.robust import row_maps
from sharpel_gpu.core.robust.factor_fit import fit_factors
from sharpel_gpu.core.robust.sample import FitProblem, draw_rows
from sharpel_gpu.core.sharpel import capture
from sharpel_gpu.core.sharpel import pca as sharpel


def _problem(
    data: Data, names: Names, progress: Progress, *, scale: bool, allow_empty: bool = False
) -> tuple[FitProblem, Support]:
    table = data.load_with_gaps()
    support = column_support(table)
    cautions.of_gaps(support, names, allow_empty=allow_empty)
    return FitProblem(table, data.sample, data.precision, not scale, progress.tick), support


def _imputing(data: Data, recipe: sharpel.Recipe, names: Names, progress: Progress) -> sharpel.Fit:
    problem, support = _problem(data, names, progress, scale=recipe.scale)
    wanted = recipe.n_components
    drawn = draw_rows(problem)
    factor_fit = fit_factors(problem, drawn, wanted if isinstance(wanted, int) else None)
    cautions.of_convergence(factor_fit.converged)
    # SharpEl replaces no cell, so it follows a row however far along an exact line that lies.
    screen = factor_fit.model.screen._replace(least_variance=FORMAT_2_SCREEN.least_variance)
    factors = factor_fit.model._replace(screen=screen)
    if support.share < 1:
        cautions.of_cut_off(cut_off_columns(drawn.rows), names)
        check = functools.partial(data.checked_norms, allow_nan=True)
        return fit_with_gaps(problem.table, support, drawn, factors, recipe, data.dtype, check)
    del problem
    fit = sharpel.fit_model(data.load, recipe, data.dtype)
    return fit._replace(model=dataclasses.replace(fit.model, factors=factors))


def fit_sharpel(
    data: Data, *, recipe: sharpel.Recipe, impute: bool, names: Names, progress: Progress
) -> SharpElModel:
    """Fit the paper's method."""
    if impute:
        fit = _imputing(data, recipe, names, progress)
    else:
        fit = sharpel.fit_model(data.load, recipe, data.dtype)
    if found := capture.find_capture(fit, data.sample):
        cautions.of_capture(found, names)
    # A penalty is meant to leave few columns in a component.
    is_sparse = recipe.search.penalty or recipe.search.max_nonzero
    if not is_sparse and (columns := capture.collapsed_columns(fit)):
        cautions.of_collapse(columns, names)
    cautions.of_sharpel(fit, recipe, names)
    return fit.model


def fit_robust(
    data: Data,
    *,
    wanted: int | float | str | None,
    scale: bool,
    keep_groups: bool,
    labels: Array | None,
    names: Names,
    progress: Progress,
) -> RobustModel:
    """Fit the robust method."""
    problem, support = _problem(data, names, progress, scale=scale, allow_empty=True)
    labels = None if labels is None else move(labels, problem.table.like)
    problem, empty = problem._replace(labels=labels, keep_groups=keep_groups), None
    if not support.is_ample and count_true(support.empty):
        empty = Unseen(ones_where(support.empty, problem.table.like))
        problem = unseen.zero_filled(problem, empty.columns)
    fit = robust.fit_model(problem, wanted, data.dtype, progress.advance)
    cautions.of_cut_off(fit.cut_off, names)
    cautions.of_convergence(fit.converged)
    cautions.of_mixed_units(fit.mixed_units, names)
    if fit.model.groups is not None and count_true(fit.model.groups.left_out >= 0):
        numbers = problem.table.collect(row_maps.left_out_groups, fit.model)
        cautions.of_left_out_groups(side_by_side(numbers)[0])
    if fit.has_judged_few:
        cautions.of_few_rows()
    cautions.of_rank(fit.rank, fit.model.components.shape[0], cleaned=True)
    cautions.of_many_flags(
        fit.flagged_share, data.shape[0], "The cell map shows which cells are at fault."
    )
    return dataclasses.replace(fit.model, unseen=empty)
