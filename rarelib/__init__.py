"""Rare-event simulation: estimates that are right within their error, or say that they may not be.

>>> import rarelib as rl
>>> from scipy import stats
>>> estimate = rl.ruin_probability(stats.expon(), 50, premium_rate=2, claim_rate=1, rng=1)
>>> print(f"{estimate.value:.0e}", estimate.warnings)
7e-12 ()

A law is a ``scipy.stats`` distribution or an array of observations, and every estimator returns
an `Estimate`. The public names are those in ``__all__``, here and in ``exact``, ``plots`` and
``published``.
"""

from rarelib import exact, plots, published
from rarelib._data import data_path
from rarelib._files.claims import read_claims
from rarelib._files.networks import read_network
from rarelib._files.projects import read_project
from rarelib.core._diagnostics import effective_sample_size, pareto_index
from rarelib.core._estimate import Estimate
from rarelib.laws._transforms import cumulant, layer, lundberg_root, rate_function, tilt
from rarelib.methods._antithetic_pairs import antithetic_pairs
from rarelib.methods._conditional_monte_carlo import conditional_monte_carlo
from rarelib.methods._control_variates import control_variates, control_weights
from rarelib.methods._expectation import expectation
from rarelib.methods._hitting_probability import hitting_probability
from rarelib.methods._importance import importance_sampling
from rarelib.methods._post_stratification import post_stratification
from rarelib.methods._quasi_monte_carlo import quasi_monte_carlo
from rarelib.methods._stratified_sampling import stratified_sampling
from rarelib.methods._tail_probability import tail_probability
from rarelib.models._compound.compound_tail import compound_tail
from rarelib.models._compound.model import Compound
from rarelib.models._compound.risk_measures import expected_shortfall, value_at_risk
from rarelib.models._modulated.crossing import mmpp_crossing
from rarelib.models._networks.network import Network
from rarelib.models._networks.path_tails import longest_path_tail, shortest_path_tail
from rarelib.models._options.contracts import AsianOption, BlackScholes, EuropeanOption
from rarelib.models._options.price import price
from rarelib.models._ruin import ruin_probability
from rarelib.models._sums.sum_tail import sum_tail
from rarelib.models._walks import level_crossing

__all__ = [
    "AsianOption",
    "BlackScholes",
    "Compound",
    "Estimate",
    "EuropeanOption",
    "Network",
    "antithetic_pairs",
    "compound_tail",
    "conditional_monte_carlo",
    "control_variates",
    "control_weights",
    "cumulant",
    "data_path",
    "effective_sample_size",
    "exact",
    "expectation",
    "expected_shortfall",
    "hitting_probability",
    "importance_sampling",
    "layer",
    "level_crossing",
    "longest_path_tail",
    "lundberg_root",
    "mmpp_crossing",
    "pareto_index",
    "plots",
    "post_stratification",
    "price",
    "published",
    "quasi_monte_carlo",
    "rate_function",
    "read_claims",
    "read_network",
    "read_project",
    "ruin_probability",
    "shortest_path_tail",
    "stratified_sampling",
    "sum_tail",
    "tail_probability",
    "tilt",
    "value_at_risk",
]
