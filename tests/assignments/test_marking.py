"""The statistical checks: rarely wrong about a right estimator, and sharp on a wrong one."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import rarelib as rl

# Each has mean 1 and a spread of exactly 2, the target.
AT_THE_TARGET = {
    "normal": lambda n, rng: rng.normal(1, 2, n),
    "indicator": lambda n, rng: 5.0 * (rng.random(n) < 0.2),
    "lognormal": lambda n, rng: rng.lognormal(-np.log(5) / 2, np.sqrt(np.log(5)), n),
    "no third moment": lambda n, rng: 1 + 2 * rng.standard_t(2.5, n) / np.sqrt(5),
    "rare spikes": lambda n, rng: 1 + 2 * ((rng.random(n) < 1e-3) - 1e-3) / np.sqrt(999e-6),
}


@pytest.fixture
def marking(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "book" / "assignments")
    monkeypatch.setenv("MARKING_SEED", "1")
    return importlib.import_module("marking")


@pytest.mark.parametrize("law", AT_THE_TARGET)
def test_an_estimator_at_the_target_passes_on_every_seed(marking, monkeypatch, law):
    for seed in range(50):
        monkeypatch.setenv(marking.SEED_VARIABLE, str(seed))
        marking.check_estimator(AT_THE_TARGET[law], exact=1, target=2, n=20_000)


@pytest.mark.parametrize("law", AT_THE_TARGET)
def test_the_bound_on_false_failures_holds_where_they_can_be_counted(marking, monkeypatch, law):
    monkeypatch.setattr(marking, "RISK", 0.05)
    rng, failures = np.random.default_rng(0), 0
    for _ in range(500):
        try:
            marking.check_terms(AT_THE_TARGET[law](1_000, rng), exact=1, target=2)
        except AssertionError:
            failures += 1
    assert failures <= stats.binom.isf(1e-6, 500, 2 * marking.RISK)


@pytest.mark.parametrize("exact", [1, 1e-250])
@pytest.mark.parametrize(
    ("mean", "spread", "complaint"),
    [(1.06, 1, "biased"), (0.94, 1, "biased"), (1, 1.3, "miss the target"), (1e249, 1, "biased")],
)
def test_a_small_fault_is_caught_at_any_scale(marking, exact, mean, spread, complaint):
    with pytest.raises(AssertionError, match=complaint):
        marking.check_estimator(
            lambda n, rng: exact * rng.normal(mean, spread, n), exact=exact, target=1
        )


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (None, "not defined"),
        (lambda n, rng: None, "returned nothing"),
        (lambda n, rng: rng.normal(1, 1, n).mean(), "shape"),
        (lambda n, rng: rng.normal(np.nan, 1, n), "NaN"),
        (lambda n, rng: np.ones(n), "Simulate"),
        (lambda n, rng: rng.normal(1, 3, (9, n)).mean(axis=0), "budget"),
        (lambda n, rng: rng.normal(rl.lundberg_root(stats.norm(-0.5)), 1, n), "not rarelib"),
    ],
)
def test_a_broken_rule_is_named(marking, function, complaint):
    with pytest.raises(AssertionError, match=complaint):
        marking.check_estimator(function, exact=1, target=1, budget=3)


def test_a_check_too_weak_to_reject_zero_is_refused(marking):
    with pytest.raises(ValueError, match="too few"):
        marking.check_estimator(AT_THE_TARGET["normal"], exact=1, target=100)


def test_a_sampler_must_have_the_right_law(marking):
    marking.check_sampler(lambda n, rng: rng.exponential(1, n), cdf=stats.expon.cdf)
    with pytest.raises(AssertionError, match="distribution function"):
        marking.check_sampler(lambda n, rng: rng.exponential(1.05, n), cdf=stats.expon.cdf)
