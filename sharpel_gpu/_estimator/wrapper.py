"""What `RobustImputer` and `RobustDetector` share: a `RobustPCA` that needs no choices."""

from typing import Any

from sklearn.base import BaseEstimator

from sharpel_gpu._estimator.robust import RobustPCA

_DESCRIBING = ("n_features_in_", "feature_names_in_")


class RobustWrapper(BaseEstimator):
    """An estimator that holds a fit, and passes on the options that it shares with it."""

    estimator_: RobustPCA

    def _fit_estimator(self, X: Any, **per_row: Any) -> None:
        estimator = RobustPCA("auto", scale=True)
        shared = {name: each for name, each in self.get_params().items() if name in vars(estimator)}
        self.estimator_ = estimator.set_params(**shared).fit(X, **per_row)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            {name: each for name, each in vars(estimator).items() if name in _DESCRIBING}
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        return tags
