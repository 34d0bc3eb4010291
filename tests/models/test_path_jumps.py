"""Networks whose arcs fail outright or jump, against closed forms and enumeration."""

import itertools

import networkx as nx
import numpy as np
import pytest
from checks import assert_agrees
from scipy import integrate, stats

import rarelib as rl
from rarelib.models._networks import flow

BOTH = pytest.mark.parametrize("estimator", [rl.shortest_path_tail, rl.longest_path_tail])


def failing(usual, failed, chance):
    return stats.rv_discrete(values=([usual, failed], [1 - chance, chance]))()


def stages(count, width, law):
    return rl.Network([(k, k + 1, law) for k in range(count) for _ in range(width)], 0, count)


def series(*laws):
    return rl.Network([(k, k + 1, law) for k, law in enumerate(laws)], 0, len(laws))


@pytest.mark.parametrize(
    ("count", "width", "chance"),
    [(5, 3, 1e-3), (20, 3, 1e-3), (3, 5, 1e-2), (10, 1, 1e-9), (4, 1, 1e-30)],
)
def test_redundant_links_in_stages(count, width, chance):
    network = stages(count, width, failing(1, 1000, chance))
    estimate = rl.shortest_path_tail(network, 100, n=20_000, rng=1)
    assert_agrees(estimate, stats.binom.sf(0, count, chance**width))


def test_links_of_no_length_at_a_threshold_of_zero():
    estimate = rl.shortest_path_tail(stages(6, 3, stats.bernoulli(1e-3)), 0, rng=2)
    assert_agrees(estimate, stats.binom.sf(0, 6, 1e-9))


def test_a_long_chain_of_such_links_can_break_anywhere():
    estimate = rl.shortest_path_tail(stages(60, 2, stats.bernoulli(1e-3)), 0, rel_error=0.05, rng=2)
    assert_agrees(estimate, stats.binom.sf(0, 60, 1e-6))


# The smallest cuts are those round either end, and all others together add under 0.3%.
@pytest.mark.parametrize(
    ("graph", "source", "target"),
    [
        (nx.complete_graph(7), 0, 6),
        (nx.hypercube_graph(4), (0, 0, 0, 0), (1, 1, 1, 1)),
        (nx.dodecahedral_graph(), 0, 15),
        (nx.grid_2d_graph(9, 9), (0, 0), (8, 8)),
    ],
    ids=["complete", "hypercube", "dodecahedron", "grid"],
)
@pytest.mark.parametrize(("usual", "threshold"), [(0, 0), (1, 500)])
def test_either_end_of_a_mesh_may_be_cut_off(graph, source, target, usual, threshold):
    link = {usual: 1 - 1e-4, 1000: 1e-4}
    network = rl.Network([(*ends, link) for ends in graph.edges], source, target, two_way=True)
    for seed in range(2):
        estimate = rl.shortest_path_tail(network, threshold, rel_error=0.05, rng=seed)
        assert_agrees(estimate, 2 * 1e-4 ** graph.degree[source])


@pytest.mark.parametrize(("failed", "threshold"), [(1000, 100), (5, 8)])
def test_two_way_grid_against_all_its_outcomes(failed, threshold):
    law, edges = failing(1, failed, 1e-3), nx.grid_2d_graph(3, 3).edges
    network = rl.Network([(*ends, law) for ends in edges], (0, 0), (2, 2), two_way=True)
    lengths = np.array(list(itertools.product([1, failed], repeat=len(edges))))
    exact = law.pmf(lengths).prod(axis=1) @ (network.shortest_path(lengths) > threshold)
    assert_agrees(rl.shortest_path_tail(network, threshold, n=20_000, rng=3), exact)


@BOTH
@pytest.mark.parametrize(
    ("legs", "chance", "delay", "threshold"),
    [(3, 1e-8, 1000, 70), (3, 1e-4, 25, 80), (3, 1e-30, 1000, 140), (26, 1e-8, 1000, 360)],
)
def test_incidents_compete_with_traffic(estimator, legs, chance, delay, threshold):
    network = series(*[failing(0, delay, chance)] * 2, *[stats.gamma(10)] * legs)
    incidents = np.arange(3)
    late = stats.gamma(10 * legs).sf(threshold - delay * incidents)
    estimate = estimator(network, threshold, n=20_000, rng=4)
    assert_agrees(estimate, stats.binom.pmf(incidents, 2, chance) @ late)


@BOTH
def test_one_jump_with_rare_small_delays_competes_with_two_jumps(estimator):
    task = stats.Mixture([stats.Normal(mu=10), stats.Normal(mu=60)], weights=[1 - 1e-6, 1e-6])
    jumps = np.arange(6)
    exact = stats.binom.pmf(jumps, 5, 1e-6) @ stats.norm.sf(111, 50 + 50 * jumps, np.sqrt(5))
    assert_agrees(estimator(series(*[task] * 5), 111, rng=8), exact)


@BOTH
def test_heavy_tail_competes_with_traffic(estimator):
    heavy, half, whole = stats.weibull_min(0.6, scale=0.3), stats.gamma(15), stats.gamma(30)
    within = integrate.quad(lambda y: whole.pdf(y) * heavy.sf(70 - y), 0, 70, epsabs=0)[0]
    assert_agrees(estimator(series(heavy, half, half), 70, rng=5), within + whole.sf(70))


def test_failed_pilot_warns_where_splitting_finds_no_slope(monkeypatch):
    monkeypatch.setattr(flow, "_WORST_VARIANCE", 0.0)
    estimate = rl.shortest_path_tail(stages(5, 4, failing(1, 1000, 1e-3)), 100, n=4000, rng=6)
    assert estimate.method == "flow"
    assert "pilot" in estimate.warnings[0]


def test_normal_arcs_cut_off_on_one_side():
    law = stats.truncnorm(-2, np.inf, loc=2)
    assert_agrees(rl.shortest_path_tail(stages(1, 1, law), 8, rng=7), law.sf(8))
    with pytest.raises(ValueError, match="invalid parameters"):
        series(stats.truncnorm(-2, np.inf, scale=np.inf))
