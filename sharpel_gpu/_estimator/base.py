"""What the two estimators share: the fitted attributes, maps of rows, and the model file."""

import os
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from array_api_compat import is_dask_array
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sharpel_gpu._estimator import cautions, model_file, state
from sharpel_gpu._estimator.results import OutlierMap
from sharpel_gpu._execution.devices import Job, Placement, beside
from sharpel_gpu._input import admit, options
from sharpel_gpu._input.frames import check_labels
from sharpel_gpu._input.source import Data, RowMap, Source
from sharpel_gpu._support.arrays import (
    Array,
    device_of,
    is_finite,
    is_host_float64,
    map_arrays,
    namespace,
    to_numpy,
    widest_float,
)
from sharpel_gpu._support.errors import warn
from sharpel_gpu.core.diagnostics import outliers
from sharpel_gpu.core.model import Model


def _rows_of(
    scores: Array, center: Array, scale: Array, components: Array, units: Array | None
) -> Array:
    return (scores if units is None else scores * units) @ components * scale + center


def wants_frames(transformer: Any) -> bool:
    """Say whether `set_output` asks for frames. Those are in memory, so a result is computed."""
    chosen = getattr(transformer, "_sklearn_output_config", {})
    return bool(chosen.get("transform", get_config()["transform_output"]) != "default")


class BasePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A subspace, fitted by a subclass.

    The fitted record is spread over plain attributes, which users may read, change and pickle.
    """

    #: The public class, which a user's subclass is saved as.
    _name: ClassVar[str]
    #: How the command line read the training file, as JSON data.
    _reading: dict[str, Any] | None = None
    #: The training frame's labels as text, if they were not strings, which scikit-learn keeps.
    _column_labels: list[str] | None = None

    device: str
    n_threads: int | None
    components_: Array
    center_: Array
    scale_: Array
    n_components_: int

    def _check_options(self) -> None:
        raise NotImplementedError

    def _accepts_gaps(self) -> bool:
        raise NotImplementedError

    def _scores_map(self) -> RowMap:
        raise NotImplementedError

    def _distances_map(self, orthogonal_cutoff: float) -> RowMap:
        raise NotImplementedError

    def _score_units(self) -> Array | None:
        """Return what `transform` divides the scores by, if anything."""
        return None

    def _fit_with(
        self, source: Source, work: Callable[[Data], Model], sample_weight: Any, job: Job
    ) -> Self:
        """Run a fit, and take on its results only if it succeeds."""
        described = BaseEstimator()
        validate_data(described, source.header.described, skip_check_array=True)

        def checked(data: Data) -> Model:
            model = work(data)
            arrays = (
                each for each in state.attributes_of(model).values() if hasattr(each, "shape")
            )
            xp, wide = namespace(model.center), widest_float(model.center)
            # As one array, since each look at a GPU's would be a wait.
            flat = [xp.reshape(xp.astype(each, wide, copy=False), (-1,)) for each in arrays]
            if not is_finite(xp.concat(flat)):
                raise ValueError(
                    "The fit overflows the floats of X. Divide X by a constant, or pass it as "
                    "float64 if it is narrower."
                )
            return model

        model = source.fit(checked, sample_weight, job, Placement(self.device, self.n_threads))
        for stale in ("feature_names_in_", "_reading", "_column_labels"):
            self.__dict__.pop(stale, None)
        self.__dict__.update(state.attributes_of(model) | vars(described))
        if source.header.labels is not None and not hasattr(self, "feature_names_in_"):
            self._column_labels = source.header.labels
        self.n_components_ = model.components.shape[0]
        return self

    def _check_fitted(self) -> None:
        if "components_" not in vars(self):  # scikit-learn's check takes as long as a row does.
            check_is_fitted(self)

    def _model(self) -> Any:
        """Gather the fitted attributes into their record."""
        self._check_fitted()
        return state.model_from(model_file.RECORDS[self._name], vars(self))

    def _admit(self, X: Any) -> Source:
        """Check new rows against the fitted columns."""
        self._check_fitted()
        source = admit(X)
        fitted = getattr(self, "feature_names_in_", self._column_labels)
        is_plain = type(X) is np.ndarray and fitted is None
        if not (is_plain and source.shape[1] == self.n_features_in_):
            validate_data(self, source.header.described, skip_check_array=True, reset=False)
        if fitted is not None and source.header.labels is not None:
            check_labels(source.header.labels, list(fitted))
        return source

    def _map(self, source: Source, row_map: RowMap) -> Array:
        self._check_options()
        # From the fitted record, so that a model which was saved and loaded chooses alike.
        known = (vars(self).get(name) or 0 for name in ("_in_sample_rows", "_pattern_n_rows"))
        row_map = row_map._replace(
            training_rows=int(max(known)), is_host_float64=is_host_float64(self.components_)
        )
        return source.map_rows(row_map, Placement(self.device, self.n_threads))

    def _check_same_namespace(self, X: Any) -> None:
        """Keep scikit-learn's rule for its array-API mode. Outside that mode, any input will do."""
        fitted = self.components_
        if not isinstance(fitted, np.ndarray) and not (
            isinstance(X, type(fitted)) and device_of(X) == device_of(fitted)
        ):
            raise ValueError(
                f"Inputs passed to {type(self).__name__}.transform() must use the same namespace "
                "and device as those passed to fit(). Move X, or switch array_api_dispatch off."
            )

    def transform(self, X: Any) -> Array:
        """Return the scores of each row.

        Parameters
        ----------
        X : array-like of shape (n, m)
            May hold NaN, if the estimator fills gaps. A row of nothing else gets NaN scores.

        Returns
        -------
        array of shape (n, k)
            In the library and on the device of `X`; a lazy array for Dask input.
        """
        self._check_fitted()
        if get_config()["array_api_dispatch"]:
            self._check_same_namespace(X)
        scores = self._map(self._admit(X), self._scores_map())
        return scores.compute() if is_dask_array(scores) and wants_frames(self) else scores

    def inverse_transform(self, X: Any) -> Array:
        """Return the points of the fitted subspace that have the scores `X`.

        Parameters
        ----------
        X : array-like of shape (n, k)

        Returns
        -------
        array of shape (n, m)
            In the units of the training data, with every cell filled in.
        """
        self._check_fitted()
        scores = admit(X, "scores")
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"scores has {scores.shape[1]} columns, but the model has {self.n_components_} "
                "components. Pass what transform returned."
            )
        args = self.center_, self.scale_, self.components_, self._score_units()
        row_map = RowMap(_rows_of, args, self.n_features_in_, "product", self._accepts_gaps())
        return self._map(scores, row_map)

    def outlier_map(self, X: Any, level: float = outliers.LEVEL) -> OutlierMap:
        """Measure how far each row lies along the subspace and off it, as ROBPCA does.

        Parameters
        ----------
        X : array-like of shape (n, m)
        level : float, default=0.975
            The share of regular rows that each cut-off should hold.

        Returns
        -------
        OutlierMap
            `score_distance`, `orthogonal_distance`, `is_outlier` and `group`, each of shape (n,),
            and the `score_cutoff` and `orthogonal_cutoff` that the training rows give.
        """
        options.check_level(level)
        source, model = self._admit(X), self._model()
        along_cutoff, off_cutoff = outliers.cutoffs_at(model, float(level))
        distances = self._map(source, self._distances_map(off_cutoff))
        with beside(distances):
            along, off = distances[:, 0], distances[:, 1]
            flagged = (along > along_cutoff) | (off > off_cutoff)
            cautions.of_map(model, off, off_cutoff, level)
            xp = namespace(distances)
            group = distances[:, 2] if distances.shape[1] > 2 else xp.full_like(along, -1)
            group = xp.astype(xp.where(group >= 0, group, xp.full_like(group, -1)), xp.int32)
        return OutlierMap(along, off, along_cutoff, off_cutoff, flagged, group)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to `path`, as one .npz file without pickle, all at once."""
        self._check_fitted()
        saved = model_file.Saved(self._name, self.get_params(), self.__getstate__())
        model_file.write_model(path, saved)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote, in this release or an earlier one, into NumPy arrays."""
        saved = model_file.read_model(path)
        if saved.estimator != cls._name:
            raise ValueError(
                f"{path} holds a {saved.estimator}, not a {cls._name}. Open it with "
                f"{saved.estimator}.load."
            )
        if saved.attributes.get("_reading", {}).get("log"):
            warn(f"{path} was fitted with --log, so give it natural logarithms, as np.log(X).")
        return cls._restored(saved)

    @classmethod
    def _restored(cls, saved: model_file.Saved) -> Self:
        estimator = cls().set_params(**saved.params)
        vars(estimator).update(saved.attributes)
        return estimator

    def __getstate__(self) -> dict[str, Any]:
        # Host copies, so that a model fitted on a GPU unpickles without CuPy.
        attributes = dict(super().__getstate__())
        fitted = (slot.attribute for slot in state.slots(model_file.RECORDS[self._name]))
        return attributes | {
            name: map_arrays(attributes[name], to_numpy) for name in fitted if name in attributes
        }

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if "components_" in attributes:
            attributes = model_file.upgraded(self._name, attributes, params=attributes)
        super().__setstate__(attributes)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._accepts_gaps()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
