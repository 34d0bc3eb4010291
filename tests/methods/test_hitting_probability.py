"""Hitting probabilities, against linear systems and integral equations."""

import math
import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from checks import assert_agrees
from scipy import special, stats

import rarelib as rl
from calibration.problems.hitting import double_well, first, gaussian, queues, second, walk
from rarelib.methods import _chain_pilot, _markov_chain

GAMBLER = walk((-1, 1), (0.7, 0.3), 11)
AUTOREGRESSION = gaussian(lambda x: 0.9 * x, 1, 1, (0, 16))


@pytest.mark.parametrize(
    ("case", "exact"),
    [
        (GAMBLER, (7 / 3 - 1) / ((7 / 3) ** 12 - 1)),
        (queues((0.1, 0.45, 0.45), 20), 5.951121e-12),
        (queues((0.1, 0.45, 0.45), 50), 3.801225e-31),
        (queues((0.1, 0.5, 0.4), 30), 1.299325e-17),
        (queues((0.18, 0.42, 0.4), 60), 3.778039e-20),
        (queues((0.1, 0.3, 0.3, 0.3), 20), 1.144321e-7),
        (queues((1, 2, 3), 20, second), 1.147189e-9),
        (AUTOREGRESSION, 2.356242e-11),
        (double_well(0.01, 60), 1.222963e-7),
    ],
)
def test_the_exact_values_match_independent_ones(case, exact):
    assert case.exact() == pytest.approx(exact, rel=1e-6)


CASES = {
    "two queues": queues((0.1, 0.45, 0.45), 20),
    "autoregression": gaussian(lambda x: 0.9 * x, 1, 1, (0, 12)),
    "double well": double_well(0.05, 60),
    "jumps over levels": walk((-2, 1, 6), (0.8, 0.18, 0.02), 30),
    "wide ties": replace(walk((-1, 1), (0.7, 0.3), 19), score=lambda x: x[:, 0] // 5, level=3),
    "max_steps only": walk((-1, 1), (0.7, 0.3), 14, max_steps=40),
    "just enough steps": walk((-1, 1), (0.7, 0.3), 14, max_steps=14),
    "a close deadline": gaussian(np.positive, 1, 0, (-30, 28), max_steps=25),
    "a far deadline": replace(gaussian(lambda x: 0.9 * x, 1, 0, (-14, 11), 150), stop=None),
    "rare steps": walk((-1, 1), (0.999, 0.001), 3),
    "common": walk((-1, 1), (0.4, 0.6), 3),
}


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_the_exact_value(name):
    estimate = CASES[name].estimate(rng=1)
    assert_agrees(estimate, CASES[name].exact())
    assert estimate.method == ("crude" if name == "common" else "splitting")
    assert math.prod(estimate.details["survival"]) == pytest.approx(estimate.value)


def test_crude():
    case = walk((-1, 1), (0.6, 0.4), 6, max_steps=12)
    assert_agrees(case.estimate(method="crude", rng=1), case.exact())


@pytest.mark.parametrize("name", ["jumps over levels", "max_steps only", "rare steps", "common"])
def test_paths_go_step_by_step_from_the_start_to_the_event(name):
    case = CASES[name]
    details = case.estimate(n=2000, rng=1).details
    assert len(details["paths"]) == 10
    for path, steps in zip(details["paths"], details["path_steps"], strict=True):
        x = path[:, 0]
        assert steps.tolist() == list(range(x.size))
        assert x[0] == 1 and x[:-1].max() <= case.level < x[-1]
        if case.max_steps:
            assert x.size <= case.max_steps + 1
            assert (np.abs(np.diff(x)) == 1 * (x[1:] + x[:-1] > 0)).all()
        else:
            assert x.min() > 0
            assert set(np.diff(x)) <= ({-2, 1, 6} if "jumps" in name else {-1, 1})


def test_a_long_path_is_thinned(monkeypatch):
    def clocked(rng, x):
        return np.column_stack([GAMBLER.step(rng, x[:, :1]), x[:, 1] + 1])

    monkeypatch.setattr(_chain_pilot, "_LONGEST_KEPT", 5)
    case = replace(GAMBLER, step=clocked, start=[1, 0], stop=lambda x: x[:, 0] == 0)
    details = case.estimate(n=2000, rng=1).details
    assert details["paths"]
    for path, steps in zip(details["paths"], details["path_steps"], strict=True):
        assert len(path) <= 6 and path[:, 1].tolist() == steps.tolist()
        assert path[[0, -1], 0].tolist() == [1, 12]


def test_a_step_that_ignores_its_generator_gives_a_warning():
    own = np.random.default_rng(1)
    estimate = replace(GAMBLER, step=lambda rng, x: GAMBLER.step(own, x)).estimate(rng=1)
    assert "Draw only from its rng" in estimate.warnings[0] and estimate.details["paths"] == ()


def test_a_stopped_path_passes_no_level_but_the_last():
    def step(rng, x):
        return np.column_stack([x[:, 0] + 1, rng.random(len(x)) < 0.5])

    estimate = rl.hitting_probability(step, [0, 0], first, 19, lambda x: x[:, 1] == 1, rng=1)
    assert_agrees(estimate, 0.5**19)


def test_a_step_may_write_fractions_into_a_whole_start():
    def step(rng, x):
        x[:, 0] = 0.9 * x[:, 0] + rng.standard_normal(len(x))
        return x

    case, start = gaussian(lambda x: 0.9 * x, 1, 1, (0, 8)), np.array([1])
    assert_agrees(replace(case, step=step, start=start).estimate(rng=1), case.exact())
    assert start.tolist() == [1]


def test_states_may_be_indices():
    after = np.clip(np.arange(13)[:, None] + [-1, 1], 0, 12)
    case = replace(GAMBLER, step=lambda rng, x: after[x, (rng.random(x.shape) < 0.3) * 1])
    assert_agrees(case.estimate(rng=1), case.exact())


@pytest.mark.parametrize(
    ("change", "value"),
    [({"start": [12]}, 1), ({"start": [0]}, 0), ({"max_steps": 0}, 0), ({"level": np.inf}, 0)],
)
def test_answers_that_need_no_simulation(change, value):
    estimate = replace(GAMBLER, **change).estimate()
    assert (estimate.value, estimate.method) == (value, "exact")


def test_a_certain_event():
    estimate = walk((1,), (1.0,), 5).estimate(method="splitting", rng=1)
    assert estimate.value == pytest.approx(1) and 0 < estimate.std_error < 1e-3


@pytest.mark.parametrize(
    "case",
    [walk((-1, 1), (0.7, 0.3), 14, max_steps=5), walk((-1, 1), (1 - 1e-12, 1e-12), 2)],
    ids=["impossible", "too rare a step"],
)
def test_a_level_that_is_not_reached_gives_a_warning(case):
    estimate = case.estimate(rng=1)
    assert estimate.value == 0 and "The levels stopped at" in estimate.warnings[0]


def shocked(draw):
    return lambda rng, x: np.where(draw(rng, len(x))[:, None], 99, GAMBLER.step(rng, x))


def in_some_rows(rng, size):
    shock = rng.random(size) < 0.5
    shock[shock] = rng.exponential(1, shock.sum()) > 20
    return shock


SHOCKS = {
    "random": lambda rng, size: rng.random(size) < 1e-9,
    "uniform": lambda rng, size: rng.uniform(0, 2, size) > 2 - 1e-8,
    "binomial": lambda rng, size: rng.binomial(np.full(size, 3), 1e-3) == 3,
    "choice": lambda rng, size: rng.choice(2, size, p=[1 - 1e-9, 1e-9]),
    "poisson": lambda rng, size: rng.poisson(1e-9, size),
    "integers": lambda rng, size: rng.integers(10**9, size=size) == 0,
    "multinomial": lambda rng, size: rng.multinomial(1, [0.5, 1e-9, 0.5 - 1e-9], size)[:, 1],
    "race": lambda rng, size: rng.exponential([1, 1e9, 2], (size, 3)).argmin(axis=1) == 1,
    "states in columns": lambda rng, size: rng.normal(size=(3, size))[1] > 6,
    "scipy": lambda rng, size: stats.t.rvs(3, size=size, random_state=rng) > 1000,
    "a child generator": lambda rng, size: rng.spawn(1)[0].geometric(0.5, size) > 30,
    "in some rows": in_some_rows,
}


def mid_list(rng, x):
    return x + rng.choice([-1, 99, 1], x.shape, p=[0.7, 1e-9, 0.3 - 1e-9])


def row_by_row(rng, x):
    return [[99 if rng.random() < 1e-10 else y] for y in GAMBLER.step(rng, x)[:, 0]]


def only_from_five(rng, x):
    return np.where((x == 5) & (rng.random(x.shape) < 1e-8), 99, GAMBLER.step(rng, x))


STEPS = {name: shocked(draw) for name, draw in SHOCKS.items()} | {
    step.__name__: step for step in (mid_list, row_by_row, only_from_five)
}


def warns_of_a_shortcut(case):
    return any("A single step" in each for each in case.estimate(n=4000, rng=1).warnings)


@pytest.mark.parametrize("name", STEPS)
def test_an_unseen_shortcut_gives_a_warning(name):
    # The slow way has probability 1e-11.
    assert warns_of_a_shortcut(replace(GAMBLER, step=STEPS[name], level=29))


def test_a_shortcut_that_some_runs_meet_is_never_missed_in_silence():
    # It is a third of the probability, and a first stage of 16,000 paths meets it half the time.
    case = walk((-1, 99, 1), (0.7, 1e-5, 0.3 - 1e-5), 11)
    for seed in range(12):
        estimate = case.estimate(n=16_000, rng=seed)
        assert estimate.warnings or abs(estimate.value - case.exact()) < 4 * estimate.std_error


def test_a_breakdown_that_leaves_the_score_alone_gives_a_warning():
    def step(rng, x):
        x[:, 0] += np.where(rng.random(len(x)) < 0.3 + 0.4 * x[:, 1], 1, -1)
        x[:, 1] = np.maximum(x[:, 1], rng.poisson(1e-9, len(x)))
        return x

    case = replace(GAMBLER, step=step, start=[1, 0], level=29, stop=lambda x: x[:, 0] == 0)
    assert warns_of_a_shortcut(case)


@pytest.mark.parametrize("name", ["random", "poisson", "race", "in some rows", "mid_list"])
def test_a_negligible_shortcut_gives_none(name):
    assert_agrees(replace(GAMBLER, step=STEPS[name]).estimate(rng=1), GAMBLER.exact())


def test_a_step_need_not_bear_draws_that_never_come():
    def step(rng, x):
        return GAMBLER.step(rng, x) + np.zeros(8)[np.abs(rng.normal(size=x.shape)).astype(int)]

    assert_agrees(
        replace(GAMBLER, step=step, level=29).estimate(rng=1), (4 / 3) / ((7 / 3) ** 30 - 1)
    )


def test_normal_steps_by_inversion_are_no_shortcut():
    case = gaussian(lambda x: 0.9 * x, 1, 1, (0, 11))
    inverted = replace(case, step=lambda rng, x: 0.9 * x + special.ndtri(rng.random(x.shape)))
    assert_agrees(inverted.estimate(rng=1), case.exact())


def test_a_poor_importance_function_gives_a_warning():
    assert queues((1, 4, 7), 14, second).estimate(n=40_000, rng=1).warnings


def test_max_seconds_stops_the_tuning():
    def slow(rng, x):
        time.sleep(0.01)
        return GAMBLER.step(rng, x)

    estimate = replace(GAMBLER, step=slow).estimate(max_seconds=0.05, rng=1)
    assert "max_seconds" in estimate.warnings[0]


@pytest.mark.parametrize("method", ["crude", "splitting"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stop": None}, "Give stop, max_steps or both"),
        ({"step": lambda rng, x: x}, "does not seem to stop"),
        ({"step": lambda rng, x: x[:, 0]}, "step returned shape"),
        ({"step": lambda rng, x: x * np.nan}, "step returned NaN"),
        ({"step": lambda rng, x: None}, "step must return"),
        ({"score": lambda x: x}, "score returned shape"),
        ({"score": lambda x: np.where(x[:, 0] > 2, np.nan, 0)}, "score returned NaN"),
        ({"stop": lambda x: x == 0}, "stop returned shape"),
        ({"stop": lambda x: x[:, 0] + 1}, "True or False"),
        ({"start": [[1]]}, "one state"),
        ({"start": [np.nan]}, "start holds NaN"),
        ({"max_steps": 2.5}, "max_steps must be a whole number"),
    ],
)
def test_bad_input(change, message, method, monkeypatch):
    monkeypatch.setattr(_markov_chain, "_LONGEST_PATH", 1000)
    with pytest.raises((TypeError, ValueError), match=message):
        replace(GAMBLER, **change).estimate(method=method, rng=1)


def test_memory_does_not_grow_with_the_path():
    def peak(steps):
        case = gaussian(np.positive, steps**-0.5, 0, (-9, 2), max_steps=steps)
        tracemalloc.start()
        try:
            case.estimate(n=2000, rng=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(300) < 3 * peak(15)
