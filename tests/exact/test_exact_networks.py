"""Exact path tails, against closed forms, each other, and independently computed values."""

import networkx as nx
import pytest
from scipy import stats

import rarelib as rl
from rarelib.exact import _network_chain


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


def test_networks_beyond_the_methods_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="series-parallel"):
        rl.exact.longest_path_tail(read("bridge_beta", 4), 2)
    with pytest.raises(ValueError, match="discrete"):
        rl.exact.shortest_path_tail(rl.Network([(1, 2, stats.poisson(2))], 1, 2), 3)
    monkeypatch.setattr(_network_chain, "MAX_STATES", 1000)
    with pytest.raises(ValueError, match="1,000 sets"):
        rl.exact.shortest_path_tail(read("medium_exponential", 28), 9)
