import numpy as np
import pytest

from geoda.kalman.stability import innovation_excess


@pytest.mark.parametrize("most", [1, 40, 100_000])
def test_consistent_runs_raise_no_alarm_even_with_gross_outliers(most):
    random = np.random.default_rng(most)
    for _ in range(30):
        counts = random.integers(1, most + 1, 200)
        chi2 = random.chisquare(counts)
        chi2[[50, 120]] *= 1e6
        assert innovation_excess(chi2, counts) is None


def test_a_late_divergence_is_located_among_steps_without_observations():
    counts = np.tile([40, 0], 500)
    chi2 = np.random.default_rng(0).chisquare(40, 1000) * (counts > 0)
    chi2[-30:] *= 10
    excess = innovation_excess(chi2, counts)
    assert 900 < excess.first <= 970
    assert excess.last == 998
    stretch = slice(excess.first, None)
    assert excess.ratio == pytest.approx(chi2[stretch].sum() / counts[stretch].sum())


def test_a_slight_or_brief_excess_is_no_divergence():
    counts = np.full(100, 10_000)
    assert innovation_excess(1.3 * counts, counts) is None
    assert innovation_excess(9.0 * counts[:7], counts[:7]) is None
    assert innovation_excess([], []) is None
    assert innovation_excess(2.0 * counts, counts) == (0, 99, 2.0)
