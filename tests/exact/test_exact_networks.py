"""Exact path tails, against closed forms, each other, and independently computed values."""

import itertools
import math

import networkx as nx
import pytest
from scipy import stats

import rarelib as rl
from benchmarks.networks import lanes
from rarelib.exact import _network_chain
from rarelib.exact._network_chain import Fronts, forecast_states

EXPONENTIAL = stats.expon()


def read(name, target, **options):
    return rl.read_network(rl.data_path(f"networks/{name}.csv"), 1, target, **options)


@pytest.mark.parametrize(
    ("name", "target", "two_way", "threshold", "value", "digits"),
    [
        ("bridge_exponential", 4, False, 2, 1.641918e-5, 6),
        ("bridge_exponential", 4, True, 2, 1.342460e-5, 6),
        ("bridge_beta", 4, False, 1.99, 4.38695e-5, 6),
        ("large_exponential", 500, False, 190, 5.815119e-13, 6),
        ("medium_beta", 28, False, 2.2, 2.575e-9, 3),
    ],
)
def test_reference_values(name, target, two_way, threshold, value, digits):
    found = rl.exact.shortest_path_tail(read(name, target, two_way=two_way), threshold)
    assert found == pytest.approx(value, rel=10.0**-digits, abs=0)


def test_quadrature_agrees_with_the_chain():
    bridge = read("bridge_exponential", 4)
    disguised = [(*arc[:2], stats.gamma(1, scale=arc.law.mean())) for arc in bridge.arcs]
    found = rl.exact.shortest_path_tail(rl.Network(disguised, 1, 4), 4)
    assert found == pytest.approx(rl.exact.shortest_path_tail(bridge, 4), rel=1e-5, abs=0)


@pytest.mark.parametrize("law", [stats.expon(), stats.gamma(1)])
def test_two_routes_of_three_arcs_far_in_the_tail(law):
    routes = [nx.utils.pairwise(["s", (k, 1), (k, 2), "t"]) for k in range(2)]
    network = rl.Network([(*ends, law) for route in routes for ends in route], "s", "t")
    one = stats.gamma(3).sf(60)
    assert rl.exact.shortest_path_tail(network, 60) == pytest.approx(one**2, rel=3e-4, abs=0)
    assert rl.exact.longest_path_tail(network, 60) == pytest.approx(2 * one, rel=3e-4, abs=0)


def test_networks_beyond_the_methods_are_refused():
    with pytest.raises(ValueError, match="series-parallel"):
        rl.exact.longest_path_tail(read("bridge_beta", 4), 2)
    with pytest.raises(ValueError, match="discrete"):
        rl.exact.shortest_path_tail(rl.Network([(1, 2, stats.poisson(2))], 1, 2), 3)
    with pytest.raises(ValueError, match="1,000,000 jumps"):
        rl.exact.shortest_path_tail(read("bridge_exponential", 4), 1e7)


def two_way(graph):
    nodes = list(graph)
    arcs = [(*ends, EXPONENTIAL) for ends in graph.edges]
    return rl.Network(arcs, nodes[0], nodes[-1], two_way=True)


@pytest.mark.parametrize(
    "network", [lanes(3, 160), two_way(nx.grid_2d_graph(7, 7)), two_way(nx.complete_graph(30))]
)
def test_too_many_states_are_refused_before_any_is_listed(network, monkeypatch):
    monkeypatch.setattr(_network_chain, "array", lambda _: pytest.fail("listing began"))
    with pytest.raises(ValueError, match="about 1,000,000"):
        rl.exact.shortest_path_tail(network, 5)


def test_listing_stops_if_the_forecast_was_far_too_low(monkeypatch):
    monkeypatch.setattr(_network_chain, "forecast_states", lambda *_: 1.0)
    monkeypatch.setattr(_network_chain, "MAX_STATES", 100)
    with pytest.raises(ValueError, match="too many sets"):
        rl.exact.shortest_path_tail(lanes(3, 10), 5)


@pytest.mark.parametrize(
    ("network", "states"),
    [(lanes(3, 79), 80**3), (lanes(2, 300), 301**2), (two_way(nx.complete_graph(20)), 2**18)],
)
def test_forecast_is_close_to_known_numbers_of_states(network, states):
    # The limit is stated as good to a factor of two.
    assert 0.5 < forecast_states(Fronts(network._graph), math.inf) / states < 2


@pytest.mark.parametrize("seed", range(8))
def test_states_of_a_cyclic_network_against_all_subsets(seed):
    graph = nx.gnm_random_graph(9, 14, seed=seed, directed=True)
    nx.add_path(graph, range(9))
    states = set()
    for size in range(8):
        for inner in itertools.combinations(range(1, 8), size):
            if nx.descendants(graph.subgraph([0, *inner]), 0) == set(inner):
                states.add(frozenset(nx.ancestors(graph.subgraph(graph.nodes - {0, *inner}), 8)))
    built = rl.Network([(*ends, EXPONENTIAL) for ends in graph.edges], 0, 8)._graph
    assert len(_network_chain._chain(built, [1.0] * len(built.links))[1]) == len(states)
    assert forecast_states(Fronts(built), math.inf) == len(states)  # too few to be thinned
