"""Made-up spectra for the tests of the plots and the report."""

import numpy as np
import pandas as pd


def spectra():
    """Forty spectra whose bands at 1400 and 1100 nm rise together; "peach 7" has a spike."""
    rng = np.random.default_rng(0)
    places = np.arange(1000, 1600, 4)
    bands = np.exp(-(((places - np.array([[1400], [1100]])) / 40) ** 2))
    values = rng.normal(1, 0.5, (40, 1)) * [1, 0.5] @ bands + rng.normal(0.2, 0.002, (40, 150))
    values[7, places == 1260] += 0.3
    rows = pd.Index([f"peach {row}" for row in range(40)], name="sample")
    return pd.DataFrame(values, rows, [f"{place} nm" for place in places])
