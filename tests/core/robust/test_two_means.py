import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

from sharpel_gpu.core.robust.two_means import split_direction


def test_the_split_is_that_of_k_means(rng):
    rows = rng.normal(size=(300, 3))
    rows[:60] += [6, -4, 0]
    scores = PCA(whiten=True).fit_transform(rows)
    means = KMeans(2, init=scores[[0, -1]], n_init=1).fit(scores).cluster_centers_
    expected = (means[0] - means[1]) / np.linalg.norm(means[0] - means[1])
    np.testing.assert_allclose(split_direction(scores.T, np.ones(300)), expected, atol=0.02)
