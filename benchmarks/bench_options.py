"""`rl.price` on a 64-fixing Asian call, against QuantLib and QMCPy and on two threads.

The measure is (relative error)² × CPU time. Errors are root mean squares about the exact
price over several seeds, so nobody's own error bar is trusted. Quasi-Monte Carlo improves by
this measure as the sample grows, so the low-discrepancy peers get as many paths as we do,
in a single net.
"""

import importlib.util
import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import rarelib as rl
from benchmarks.measure import Ratio, peak_bytes, thread_speed_up, timed

SPOT, RATE, VOLATILITY, FIXINGS = 50.0, 0.05, 0.3, 64
MARKET = rl.BlackScholes(SPOT, RATE, VOLATILITY)
PATHS = 2**15  # the default of rl.price
SEEDS = range(1, 13)
TARGETS = {50: 2_000, 70: 10_000}


def ours(strike: float, seed: int) -> float:
    return rl.price(rl.AsianOption(strike, 1, FIXINGS), MARKET, n=PATHS, rng=seed).value


def quantlib(strike: float, seed: int, *, points: str) -> float:
    import QuantLib as ql

    # Fixings fall on whole days, so stretch time until they are equally spaced and scale back.
    today, days_apart = ql.Date(1, 1, 2020), 5
    years, day_count = FIXINGS * days_apart / 365, ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    volatility = VOLATILITY / math.sqrt(years)
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE / years, day_count)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), volatility, day_count)
        ),
    )
    dates = [today + days_apart * k for k in range(1, FIXINGS + 1)]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(dates[-1])
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    option.setPricingEngine(
        ql.MCDiscreteArithmeticAPEngine(
            process,
            points,
            brownianBridge=points == "lowdiscrepancy",
            controlVariate=True,
            requiredSamples=PATHS - (points == "lowdiscrepancy"),  # its sequence skips the origin
            seed=seed,
        )
    )
    return option.NPV()


def qmcpy(strike: float, seed: int) -> float:
    import qmcpy as qp

    with warnings.catch_warnings(action="ignore"):
        option = qp.FinancialOption(
            qp.DigitalNetB2(FIXINGS, seed=seed),
            volatility=VOLATILITY,
            start_price=SPOT,
            strike_price=strike,
            interest_rate=RATE,
            decomp_type="PCA",
            asian_mean_quadrature_rule="RIGHT",
        )
        return float(option.f(option.discrete_distrib(PATHS)).mean())


PEERS = {
    "QuantLib, pseudo-random with control": ("QuantLib", partial(quantlib, points="pseudorandom")),
    "QuantLib, Sobol with bridge and control": (
        "QuantLib",
        partial(quantlib, points="lowdiscrepancy"),
    ),
    "QMCPy, Sobol with principal components": ("qmcpy", qmcpy),
}


def work(pricer: Callable[[float, int], float], strike: float) -> float:
    exact = rl.exact.option_price(rl.AsianOption(strike, 1, FIXINGS), MARKET)
    pricer(strike, 1)  # imports and caches are not the method's cost
    seconds, prices = timed(lambda: [pricer(strike, seed) for seed in SEEDS])
    errors = np.array(prices) / exact - 1
    if np.abs(errors).max() > 0.05:
        raise RuntimeError(f"{pricer} is pricing another option: {prices[0]} for {exact}.")
    return float(np.mean(errors**2)) * seconds / len(SEEDS)


def measure() -> list[Ratio]:
    ratios = []
    for strike, target in TARGETS.items():
        own = work(ours, strike)
        for name, (package, pricer) in PEERS.items():
            theirs = work(pricer, strike) if importlib.util.find_spec(package) else math.nan
            what = f"Asian call, strike {strike}: error² × time of {name} ÷ ours"
            ratios.append(Ratio(what, theirs / own, at_least=target if "pseudo" in name else 1))
    asian = partial(rl.price, rl.AsianOption(50, 1, FIXINGS), MARKET, rng=1)
    speed_up = thread_speed_up(lambda workers: asian(n=2**19, workers=workers))
    growth = peak_bytes(partial(asian, n=10 * 2**19)) / peak_bytes(partial(asian, n=2**19))
    return [
        *ratios,
        Ratio("Asian call: speed on two threads ÷ speed on one", speed_up, at_least=1.6),
        Ratio("Asian call: peak memory at ten times n ÷ peak memory", growth, at_most=1.1),
    ]
