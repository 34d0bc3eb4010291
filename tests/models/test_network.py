"""Building networks, and the path sweep."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse import csgraph

import rarelib as rl

LAW = stats.expon()


@st.composite
def tangles(draw):
    """Arcs with loops, cycles and parallels, among them a path from the first node to the last."""
    size = draw(st.integers(2, 9))
    node = st.integers(0, size - 1)
    extra = draw(st.lists(st.tuples(node, node, st.booleans()), max_size=25))
    return size, draw(st.permutations([(k, k + 1, False) for k in range(size - 1)] + extra))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(tangles(), st.integers(0, 100))
def test_sweep_agrees_with_dijkstra(tangle, seed):
    size, arcs = tangle
    network = rl.Network([(tail, head, LAW, both) for tail, head, both in arcs], 0, size - 1)
    lengths = np.random.default_rng(seed).lognormal(0, 2, (6, len(arcs))).round(1)
    for row, found in zip(lengths, network.shortest_path(lengths), strict=True):
        matrix = np.full((size, size), np.inf)
        for (tail, head, both), length in zip(arcs, row, strict=True):
            for ends in [(tail, head), (head, tail)][: 1 + both]:
                matrix[ends] = min(matrix[ends], length)
        graph = csgraph.csgraph_from_dense(matrix, null_value=np.inf)
        assert found == pytest.approx(csgraph.dijkstra(graph, indices=0)[-1])


def test_a_path_that_winds_against_the_sweep_is_found():
    grid = nx.grid_2d_graph(7, 7)
    nx.set_edge_attributes(grid, LAW, "law")
    network = rl.Network.from_networkx(grid, (0, 0), (6, 6))
    snake = [(i, j if i % 2 == 0 else 6 - j) for i in range(7) for j in range(7)]
    cheap = {frozenset(pair) for pair in nx.utils.pairwise(snake)}
    lengths = [1 if frozenset(arc[:2]) in cheap else 1000 for arc in network.arcs]
    assert network.shortest_path(lengths) == 48


def test_longest_path_agrees_with_networkx():
    network = rl.read_network(rl.data_path("networks/medium_exponential.csv"), 1, 28)
    lengths = network.sample(5, rng=1)
    for row, found in zip(lengths, network.longest_path(lengths), strict=True):
        graph = nx.DiGraph()
        graph.add_weighted_edges_from(
            (*arc[:2], x) for arc, x in zip(network.arcs, row, strict=True)
        )
        assert found == pytest.approx(nx.dag_longest_path_length(graph))


def test_networkx_multigraphs_keep_parallel_arcs_and_direction():
    graph = nx.MultiDiGraph([("a", "b", {"time": 3}), ("a", "b", {"time": [1.0, 2.0]})])
    network = rl.Network.from_networkx(graph, "a", "b", law="time")
    assert set(network.shortest_path(network.sample(50, rng=1))) == {1, 2}
    with pytest.raises(ValueError, match="unreachable"):
        rl.Network.from_networkx(graph, "b", "a", law="time")
    with pytest.raises(ValueError, match="no attribute 'law'"):
        rl.Network.from_networkx(graph, "a", "b")


@pytest.mark.parametrize(
    ("arcs", "error", "message"),
    [
        ([], ValueError, "from 1 to"),
        ([(1, 2, LAW)] * 20_001, ValueError, "20,000"),
        ("roads.csv", TypeError, "read_network"),
        ([(1, 2)], TypeError, r"arcs\[0\] must be"),
        ([(1, 3, LAW)], ValueError, "target 2 is not a node"),
        ([(2, 1, LAW)], ValueError, "target 2 is unreachable from source 1"),
        ([(1, 2, LAW), (1, 2, stats.expon(scale=-1))], ValueError, r"arcs\[1\].*scale=-1"),
        ([(1, 2, stats.norm(5))], ValueError, "must not be negative"),
        ([(1, 2, -1)], ValueError, "must not be negative"),
        ([(1, 2, np.nan)], ValueError, "nan"),
        ([(1, 2, stats.expon)], TypeError, "unfrozen"),
        ([(1, 2, "weibull")], TypeError, "frozen"),
        ([(1, 2, LAW, "no")], TypeError, "two_way"),
    ],
)
def test_bad_arcs_are_named(arcs, error, message):
    with pytest.raises(error, match=message):
        rl.Network(arcs, 1, 2)


def test_bad_lengths_and_cycles_are_refused():
    network = rl.Network([(1, 2, LAW), (2, 3, LAW), (3, 4, LAW)], 1, 4, two_way=True)
    with pytest.raises(ValueError, match="shape"):
        network.shortest_path(np.ones((5, 2)))
    with pytest.raises(ValueError, match="NaN"):
        network.shortest_path([1, np.nan, 1])
    with pytest.raises(ValueError, match="cycle"):
        rl.longest_path_tail(network, 5)
