import numpy as np
from numpy.testing import assert_allclose

from sdefilter._numerics.reductions import log_of_positive


def test_the_logarithm_over_its_range_and_where_its_series_is_worst():
    edges = np.outer(np.sqrt([0.5, 1, 2]), [1 - 1e-15, 1, 1 + 1e-15])
    x = np.r_[np.geomspace(1e-306, 1e308, 500), edges.ravel()]
    assert_allclose([log_of_positive(value) for value in x], np.log(x), rtol=4e-16, atol=2e-14)
