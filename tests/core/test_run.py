import math
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from checks import assert_agrees
from scipy import stats

import rarelib as rl


def square(rng, size):
    return rng.random(size) ** 2


def test_draws_exactly_n_in_bounded_chunks():
    sizes = []
    estimate = rl.expectation(lambda rng, size: sizes.append(size) or square(rng, size), n=123_457)
    assert estimate.n == sum(sizes) == 123_457 and max(sizes) <= 2**14


def test_chunks_do_not_share_random_numbers():
    seen = []
    rl.expectation(lambda rng, size: seen.append(rng.random(size)) or seen[-1], n=50_000, rng=1)
    assert np.unique(np.concatenate(seen)).size == 50_000


def test_runs_to_a_target_error_and_not_much_further():
    estimate = rl.expectation(square, rel_error=0.002, rng=1)
    assert_agrees(estimate, 1 / 3, rel_error=0.002)
    assert estimate.n < 1.2 * 0.8 / 0.002**2


def test_a_loose_target_still_waits_for_enough_hits():
    estimate = rl.expectation(lambda rng, size: rng.random(size) < 1e-3, rel_error=0.9, rng=1)
    assert estimate.details["hits"] >= 30 and not estimate.warnings


@pytest.mark.parametrize(
    "simulate", [lambda rng, size: np.zeros(size), np.random.Generator.standard_normal]
)
def test_an_unreachable_target_ends_with_a_warning(simulate):
    assert "out of reach" in rl.expectation(simulate, rel_error=1e-4, rng=1).warnings[-1]


@pytest.mark.parametrize("goal", [{"n": 10**12}, {"rel_error": 1e-9}])
@pytest.mark.parametrize("workers", [1, 2])
def test_max_seconds_warns_when_it_bites(goal, workers):
    estimate = rl.expectation(square, max_seconds=0.05, workers=workers, **goal)
    assert "max_seconds" in estimate.warnings[-1] and estimate.seconds >= 0.05


def test_max_seconds_is_silent_when_it_does_not():
    assert rl.expectation(square, n=1000, max_seconds=1e6, rng=1).warnings == ()


@pytest.mark.parametrize("goal", [{"n": 200_000}, {"rel_error": 0.002}])
def test_same_bits_for_any_workers(goal):
    alone = rl.expectation(square, rng=5, **goal)
    with ThreadPoolExecutor(3) as pool:
        assert rl.expectation(square, rng=5, workers=pool, **goal) == alone
        assert pool.submit(int).result() == 0, "the caller's executor stays open"
    assert rl.expectation(square, rng=5, workers=4, **goal) == alone
    assert rl.expectation(square, rng=6, **goal).value != alone.value


def test_same_bits_in_other_processes():
    step = stats.uniform(-1, 1.6)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = rl.level_crossing(step, 2, n=20_000, rng=5, workers=pool)
    assert remote == rl.level_crossing(step, 2, n=20_000, rng=5)


def test_a_generator_advances_and_global_state_is_untouched():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    rng = np.random.default_rng(3)
    # Not crude simulation, where two runs can well count the same number of hits.
    solve = partial(rl.level_crossing, stats.laplace(-1), 3, method="big-jump-blocks", n=500)
    first, second = solve(rng=rng), solve(rng=rng)
    assert first == solve(rng=3) != second
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


@pytest.mark.parametrize("workers", [1, 2])
def test_an_exception_reaches_the_caller(workers):
    with pytest.raises(ZeroDivisionError):
        rl.expectation(lambda rng, size: 1 / 0, workers=workers)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_a_run_and_its_workers(workers):
    calls = []

    def interrupted(rng, size):
        calls.append(size)
        if len(calls) == 5:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.01)
        return rng.random(size)

    threads = set(threading.enumerate())
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rl.expectation(interrupted, n=10**7, workers=workers)
    finally:
        signal.signal(signal.SIGINT, previous)
    for thread in set(threading.enumerate()) - threads:
        if not thread.daemon:
            thread.join()
    assert len(calls) < 20


def test_progress_is_quiet_unless_asked(capsys):
    rl.expectation(square, n=1000)
    assert capsys.readouterr() == ("", "")
    rl.expectation(square, n=1000, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"n": 0}, "n must"),
        ({"n": 10.5}, "n must"),
        ({"n": "many"}, "n must"),
        ({"n": 1e20}, "limit"),
        ({"rel_error": 0}, "rel_error"),
        ({"rel_error": math.nan}, "rel_error"),
        ({"n": 100, "rel_error": 0.1}, "not both"),
        ({"max_seconds": -1}, "max_seconds"),
        ({"workers": 0}, "workers"),
        ({"workers": "two"}, "workers"),
        ({"rng": -1}, "rng"),
        ({"rng": "seed"}, "rng"),
        ({"progress": "yes"}, "progress"),
        ({"method": "magic"}, "'auto', 'crude'"),
    ],
)
def test_bad_options_are_named(options, named):
    with pytest.raises((ValueError, TypeError), match=named):
        rl.expectation(square, **options)


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        (lambda size: np.full(size, np.nan), "NaN"),
        (lambda size: np.full(size, np.inf), "infinite"),
        (lambda size: 1.0, "shape"),
        (lambda size: np.ones((size, 2)), "shape"),
        (lambda size: None, "real numbers"),
        (lambda size: np.ones(size) * 1j, "real numbers"),
    ],
)
def test_bad_results_name_the_function(result, cause):
    with pytest.raises((ValueError, TypeError), match=f"simulate.*{cause}"):
        rl.expectation(lambda rng, size: result(size))


def test_the_callers_array_is_untouched():
    values = np.tile([-1.0, 2.0], 50)
    values.flags.writeable = False
    assert rl.expectation(lambda rng, size: values[:size], n=32).value == pytest.approx(0.5)
