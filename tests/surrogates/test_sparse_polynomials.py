import numpy as np
import pytest

from ot_rss.surrogates.sparse_polynomials import Polynomials


def test_polynomials_are_orthonormal_and_stop_at_the_cubic_on_a_long_tail():
    rng = np.random.default_rng(0)
    sample = np.column_stack([rng.random(2048), rng.lognormal(size=2048)])
    polynomials = Polynomials(sample)
    for axis, count in ((0, 9), (1, 4)):
        table = np.array(polynomials.table(sample[:, axis], axis, 8))
        assert table @ table.T / len(sample) == pytest.approx(np.diag(np.arange(9) < count).astype(float), abs=1e-8)
