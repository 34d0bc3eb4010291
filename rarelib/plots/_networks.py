"""Draw a network, and the arcs that a rare event stretches (chapter 14)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import FancyArrowPatch
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from rarelib.core._estimate import Estimate
from rarelib.core._types import Floats
from rarelib.models._networks.graph import Link, adjacency
from rarelib.models._networks.network import Network, check_network

_MOST_LABELS = 60
_LAYOUT_ROUNDS = 8


def network(
    network: Network,
    stretch: Estimate | ArrayLike | None = None,
    *,
    positions: Mapping[Hashable, Sequence[float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network from left to right, its stretched arcs thick and dark.

    Parameters
    ----------
    network : Network
        The network. Up to 60 nodes are labelled.
    stretch : Estimate or array, optional
        The result of `shortest_path_tail` or `longest_path_tail` with ``method="auto"``, or
        for each arc its mean length in the rare event divided by its ordinary mean.
    positions : mapping, optional
        ``(x, y)`` for every node, such as map coordinates or a networkx layout.
    ax : matplotlib axes, optional
        Where to draw; the current axes by default.
    """
    check_network(network)
    ratios = None if stretch is None else _checked_stretch(stretch, len(network.arcs))
    places = _layout(network) if positions is None else positions
    if missing := [node for node in network.nodes if node not in places]:
        raise ValueError(f"positions has no entry for the node {missing[0]!r}.")
    ax = ax or plt.gca()
    labelled = len(network.nodes) <= _MOST_LABELS

    strength = np.zeros(len(network.arcs))
    colours = ListedColormap(plt.colormaps["magma_r"](np.linspace(0.12, 0.85, 256)))
    if ratios is not None:
        scale = Normalize(1, max(ratios.max(), 1.01), clip=True)
        strength = np.asarray(scale(ratios))
        plt.colorbar(ScalarMappable(scale, colours), ax=ax, label="stretch of the mean length")
    bends = _bends(network, places)
    for index in np.argsort(strength, kind="stable"):
        tail, head, _, two_way = network.arcs[index]
        (x0, y0), (x1, y1) = places[tail], places[head]
        arrow = FancyArrowPatch(
            (x0, y0),
            (x1, y1),
            arrowstyle="-|>" if labelled and not two_way else "-",
            connectionstyle=f"arc3,rad={bends[index]}",
            color="0.45" if ratios is None else colours(strength[index]),
            linewidth=0.8 + 2.2 * strength[index],
            mutation_scale=8,
            in_layout=False,
            shrinkA=8 * labelled,
            shrinkB=8 * labelled,
        )
        ax.add_artist(arrow)

    x, y = np.array([places[node] for node in network.nodes], dtype=float).T
    fill = ["#9CD3F2" if v in (network.source, network.target) else "white" for v in network.nodes]
    ax.scatter(x, y, s=230 if labelled else 2, c=fill, edgecolors="0.3", linewidths=0.7, zorder=3)
    for node, across, up in zip(network.nodes if labelled else (), x, y, strict=False):
        ax.text(
            across, up, str(node), ha="center", va="center", fontsize=7, zorder=4, in_layout=False
        )
    ax.margins(0.04, 0.12)
    ax.set_axis_off()
    return ax


def _checked_stretch(stretch: Estimate | ArrayLike, arcs: int) -> Floats:
    if isinstance(stretch, Estimate) and "stretch" not in stretch.details:
        raise ValueError(
            f"stretch is an estimate by method {stretch.method!r}, which records no stretch; "
            "estimate an event that is neither certain nor impossible with method='auto'."
        )
    given = stretch.details["stretch"] if isinstance(stretch, Estimate) else stretch
    ratios = np.asarray(given, dtype=float)
    if ratios.shape != (arcs,) or not np.isfinite(ratios).all():
        raise ValueError(f"stretch must hold {arcs} finite numbers, one for each arc.")
    return ratios


def _layout(network: Network) -> dict[Hashable, Sequence[float]]:
    """Put the nodes in columns, and order each column by the heights of its neighbours."""
    number = {node: index for index, node in enumerate(network.nodes)}
    links = [Link(number[arc.tail], number[arc.head], 0) for arc in network.arcs]
    one_way = adjacency(links, len(number))
    both_ways = one_way + one_way.T
    hops = csgraph.dijkstra(both_ways, indices=number[network.source], unweighted=True)
    column = np.where(np.isfinite(hops), hops, -1)
    if network.acyclic:  # the most arcs on a path to the node, so that all arrows point right
        graph = network._graph
        depth = graph.distances(np.ones((len(links), 1)), longest=True)[:, 0]
        column[list(graph.nodes)] = depth

    height = np.zeros(len(number))
    columns = [np.flatnonzero(column == value) for value in np.unique(column)]
    degree = both_ways.sum(axis=1)
    for _ in range(_LAYOUT_ROUNDS):
        pull = both_ways @ height / degree
        for members in columns:
            ranks = np.argsort(np.argsort(pull[members], kind="stable"))
            height[members] = ranks - ranks.mean()
    # A slow wave keeps an arc that skips a column from running through the nodes between.
    height += 0.3 * np.sin(2.4 * column) * (column < column.max())
    return {node: (column[index], height[index]) for node, index in number.items()}


def _bends(network: Network, places: Mapping[Hashable, Sequence[float]]) -> list[float]:
    """Fan out the arcs that join the same two nodes."""
    pairs = [frozenset(arc[:2]) for arc in network.arcs]
    total, bends = Counter(pairs), []
    drawn: Counter[frozenset[Hashable]] = Counter()
    for (tail, head, *_), pair in zip(network.arcs, pairs, strict=True):
        bend = (drawn[pair] - (total[pair] - 1) / 2) * min(0.3, 0.8 / total[pair])
        bends.append(bend if tuple(places[tail]) < tuple(places[head]) else -bend)
        drawn[pair] += 1
    return bends
