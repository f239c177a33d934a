import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _as_inside_a_fit():
    """Gaps and ends are NaN and infinity by design, so a fit runs its steps without warnings."""
    with np.errstate(all="ignore"):
        yield
