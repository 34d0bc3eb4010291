"""Time limits, on a clock that the simulation moves, and what executors are sent."""

import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from own_laws import own
from scipy import stats

import rarelib as rl
from rarelib.core._run import BudgetSpent, Plan, Run
from rarelib.core._tally import Tally


@pytest.fixture
def slow(monkeypatch):
    """Stop the clock, and return an identity function that takes 10 ms a row by it."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def identity(rows):
        now[0] += 0.01 * len(rows)
        return rows

    return identity


def estimators(slow):
    def uniform(rng, size):
        return slow(rng.random(size))

    return {
        rl.expectation: (uniform,),
        rl.importance_sampling: (slow, stats.norm(), stats.norm(1)),
        rl.control_variates: (lambda rng, size: (np.exp(u := uniform(rng, size)), u), 0.5),
        rl.stratified_sampling: (lambda rng, u: slow(u),),
        rl.post_stratification: (lambda rng, size: (u := uniform(rng, size), u > 0.5), [0.5] * 2),
        rl.conditional_monte_carlo: (uniform, np.square),
        rl.antithetic_pairs: (lambda x: np.exp(slow(x)), stats.uniform()),
        rl.quasi_monte_carlo: (slow, stats.uniform()),
    }


@pytest.mark.parametrize("goal", [{}, {"rel_error": 1e-9}])
@pytest.mark.parametrize("seconds", [0.5, 2, 30])
@pytest.mark.parametrize("estimator", estimators(None))
def test_max_seconds_holds_for_a_slow_simulation(slow, estimator, seconds, goal):
    if estimator is rl.conditional_monte_carlo:
        goal = goal | {"outcome": lambda rng, u: slow(u) ** 2}
    estimate = estimator(*estimators(slow)[estimator], max_seconds=seconds, rng=1, **goal)
    assert abs(estimate.seconds - seconds) <= max(0.2 * seconds, 0.5)
    assert any("max_seconds" in warning for warning in estimate.warnings)
    assert estimate.n >= 20 * seconds and np.isfinite(estimate.value)


@pytest.mark.parametrize("estimator", estimators(None))
def test_a_generous_time_limit_changes_no_bit(estimator):
    arguments = estimators(lambda rows: rows)[estimator]
    assert estimator(*arguments, n=9000, max_seconds=1e6, rng=1) == estimator(
        *arguments, n=9000, rng=1
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda law, **limit: rl.sum_tail(law, 3, 30, **limit),
        lambda law, **limit: rl.ruin_probability(law, 9, premium_rate=2, claim_rate=1, **limit),
        lambda law, **limit: rl.tail_probability(lambda x: x[:, 0], [law], 9, **limit),
    ],
)
def test_max_seconds_stops_the_table_of_a_slow_law(slow, monkeypatch, call):
    monkeypatch.setattr(time, "time", time.perf_counter)
    estimate = call(own({"_pdf": lambda x: np.exp(-slow(x))}, 0), max_seconds=5)
    assert 5 < estimate.seconds < 6
    assert np.isnan(estimate.value) and "max_seconds=5" in estimate.warnings[0]
    # The limit ends with the call, and a generous one changes no bit.
    quick = own({"_pdf": lambda x: np.exp(-x)}, 0)
    assert call(quick, n=500, rng=1) == call(quick, n=500, rng=1, max_seconds=1e6)


def test_tuning_stops_at_its_share_of_the_time(slow):
    run = Run(max_seconds=4)
    with pytest.raises(BudgetSpent, match="max_seconds=4"):
        run.evaluate(slow, np.ones(1000), share=0.5)
    assert 2 < run.seconds < 2.2


def test_slow_tuning_is_shared_among_the_workers_and_shows_a_bar(capsys):
    threads, rows = set(), np.arange(60.0)

    def double(batch):
        threads.add(threading.get_ident())
        time.sleep(0.002 * len(batch))
        return 2 * batch

    assert (Run(workers=3, progress=True).evaluate(double, rows) == 2 * rows).all()
    assert len(threads) > 1 and "tuning" in capsys.readouterr().err


def test_set_up_that_outlasts_the_time_gives_nan_and_says_why(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "time", lambda: next(ticks))
    estimate = rl.mmpp_crossing([[-1, 1], [2, -2]], [1, 4], 9, drain_rate=3, max_seconds=5)
    assert np.isnan(estimate.value) and "max_seconds=5" in estimate.warnings[0]


def test_a_budget_is_never_exceeded_even_by_the_look_ahead():
    sizes, run = [], Run(rel_error=1e-9, workers=4)
    run.evaluations_left = 777
    estimate = run.estimate(
        lambda rng, size: sizes.append(size) or Tally.of(rng.random(size)), Plan(), method=""
    )
    assert sum(sizes) == estimate.n == 777 and "max_evaluations" in estimate.warnings[-1]


def test_sizes_follow_the_cost_of_a_draw():
    cheap, dear = Plan(cost=10), Plan(cost=100_000)
    assert (cheap.n, dear.n) == (100_000, 1000)
    assert dear.chunk * dear.cost < 1e7 < 100 * cheap.chunk * cheap.cost
    assert Plan(cost=100_000, block=300).chunk == 300 and Plan(width=2**19).chunk == 2


def test_memory_overrules_the_least_chunk_but_never_splits_a_block():
    capped = Plan(cost=100_000, least=4096, most=1700, block=500)
    assert [capped.next_chunk(drawn) for drawn in (0, 10**6)] == [1500, 1500]
    assert Plan(most=100, block=500).chunk == 500


class Table:
    """A simulation that counts how often it is sent to another process."""

    sent = 0

    def __getstate__(self):
        Table.sent += 1
        return {}

    def __call__(self, rng, size):
        return rng.random(size)


def test_each_process_is_sent_the_simulation_about_once():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        remote = rl.expectation(Table(), n=10**6, rng=1, workers=pool)
    assert remote == rl.expectation(Table(), n=10**6, rng=1)
    assert 1 <= Table.sent <= 10  # of 80 chunks; a copy may land on the worker that has one


def test_a_short_run_does_not_flood_an_executor():
    class Counting(Executor):
        calls = 0

        def submit(self, function, *arguments):
            self.calls += 1
            future = Future()
            future.set_result(function(*arguments))
            return future

    executor = Counting()
    estimate = rl.level_crossing(stats.norm(-1), 3, rel_error=0.2, rng=1, workers=executor)
    assert estimate.rel_error <= 0.2 and executor.calls <= 6


def test_a_browser_runs_on_its_one_thread(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    expected = rl.expectation(Table(), n=1000, rng=1)
    monkeypatch.setattr(sys, "platform", "emscripten")
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert rl.expectation(Table(), n=1000, rng=1, workers=4, progress=True) == expected
