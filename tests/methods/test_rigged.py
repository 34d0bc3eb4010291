"""The rigged generator's quantiles, against NumPy's own draws."""

import numpy as np
import pytest

from rarelib.methods._shortcuts import _LAWS, Rigged

ARGUMENTS = {
    "beta": (2, 3),
    "binomial": (40, 0.3),
    "chisquare": (3,),
    "exponential": (2,),
    "f": (3, 7),
    "gamma": (2, 3),
    "geometric": (0.05,),
    "gumbel": (1, 2),
    "hypergeometric": (30, 50, 20),
    "integers": (5, 90),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "lognormal": (1, 0.5),
    "logseries": (0.95,),
    "negative_binomial": (4, 0.3),
    "noncentral_chisquare": (3, 2),
    "noncentral_f": (3, 7, 2),
    "normal": (1, 2),
    "pareto": (3,),
    "poisson": (12,),
    "power": (3,),
    "rayleigh": (2,),
    "standard_gamma": (2,),
    "standard_t": (3,),
    "triangular": (1, 2, 6),
    "uniform": (1, 4),
    "wald": (2, 5),
    "weibull": (0.7,),
    "zipf": (2,),
}


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("name", _LAWS)
def test_a_rigged_draw_is_the_quantile_of_an_honest_one(name, upper):
    arguments, size = ARGUMENTS.get(name, ()), 40_000
    honest = getattr(np.random.default_rng(1), name)(*arguments, size=size)
    rigged = getattr(Rigged(1, 3, call=0, tail=0.1, upper=upper), name)(*arguments, size=3)
    assert rigged.dtype == honest.dtype and np.ptp(rigged) == 0
    share, slack = 0.9 if upper else 0.1, 4 * np.sqrt(0.09 / size)
    assert np.mean(honest < rigged[0]) - slack < share < np.mean(honest <= rigged[0]) + slack


def test_discrete_tails_go_beyond_the_precision_of_one_minus_a_chance():
    # More than 2 has the chance 1.7e-28, and more than 3 has 4e-38.
    assert Rigged(1, 1, call=0, tail=1e-30, upper=True).poisson(lam=1e-9) == 3


def test_each_row_has_one_rigged_number_and_its_own_parameters():
    scale = np.arange(1.0, 8)[:, None]
    honest = np.random.default_rng(1).exponential(scale, (7, 3))
    rigged = Rigged(1, 7, call=0, tail=np.exp(-30), upper=True).exponential(scale, (7, 3))
    assert (rigged != honest).sum(axis=1).tolist() == [1] * 7
    assert rigged.max(axis=1) == pytest.approx(30 * scale[:, 0])


def test_multinomial_keeps_its_law():
    counts = Rigged(1, 1).multinomial(10, [0.2, 0, 0.5, 0.3], 40_000)
    assert (counts.sum(axis=1) == 10).all()
    assert counts.mean(axis=0) == pytest.approx([2, 0, 5, 3], abs=4 * np.sqrt(2.5 / 40_000))
