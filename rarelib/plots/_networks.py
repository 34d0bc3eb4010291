"""Draw a network, and the arcs that a rare event stretches (chapter 14)."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csgraph

from rarelib.core import Floats
from rarelib.core._estimate import Estimate
from rarelib.models._networks.graph import Link, adjacency
from rarelib.models._networks.network import Network, Project, check_network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Places = Mapping[Hashable, Sequence[float]]

_MOST_LABELS = 60  # more would overlap on a page
_LAYOUT_ROUNDS = 8  # the order of the columns seldom changes after that


def network(
    network: Network,
    stretch: Estimate | ArrayLike | None = None,
    *,
    positions: Mapping[Hashable, Sequence[float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network from left to right, its stretched arcs thick and dark.

    A project from `read_project` is drawn as planners draw one: a box for each task, with its name,
    and an arrow for each link. The boxes are shaded by their criticality, if the estimate has it.

    Parameters
    ----------
    network : Network
        The network. Up to 60 nodes are labelled.
    stretch : Estimate or array, optional
        The result of `shortest_path_tail` or `longest_path_tail` with ``method="auto"``, or
        for each arc its mean length in the rare event divided by its ordinary mean.
    positions : mapping, optional
        ``(x, y)`` for every node or task, such as map coordinates or a networkx layout.
    ax : matplotlib axes, optional
        Where to draw; the current axes by default.
    """
    import matplotlib.pyplot as plt
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    check_network(network)
    shades, label = None, "stretch of the mean length"
    if isinstance(network, Project) and "criticality" in getattr(stretch, "details", ()):
        assert isinstance(stretch, Estimate)
        _checked_stretch(stretch, len(network.arcs))
        shades = np.array([stretch.details["criticality"][task] for task in network.tasks])
        scale, label = Normalize(0, 1), "chance of being critical, if late"
    elif stretch is not None:
        shades = _checked_stretch(stretch, len(network.arcs))
        scale = Normalize(1, max(shades.max(), 1.01), clip=True)
    names = network.tasks if isinstance(network, Project) else network.nodes
    places = _layout(network) if positions is None else positions
    if missing := [name for name in names if name not in places]:
        raise ValueError(f"positions has no entry for the node {missing[0]!r}.")
    ax = ax or plt.gca()
    colours = ListedColormap(plt.colormaps["magma_r"](np.linspace(0.12, 0.85, 256)))
    strength = np.zeros(len(network.arcs))
    if shades is not None:
        strength = np.asarray(scale(shades))
        plt.colorbar(ScalarMappable(scale, colours), ax=ax, label=label)
    if isinstance(network, Project):
        fills = ["white"] * strength.size if shades is None else colours(strength)
        _draw_tasks(ax, network, places, strength, fills)
    else:
        lines = ["0.45"] * strength.size if shades is None else colours(strength)
        _draw_arcs(ax, network, places, strength, lines)
    ax.set_axis_off()
    return ax


def _draw_tasks(ax: Axes, project: Project, places: Places, strength: Floats, fills: Any) -> None:
    from matplotlib.patches import FancyArrowPatch

    labelled, boxes = len(project.tasks) <= _MOST_LABELS, {}
    x, y = np.array([places[task] for task in project.tasks], dtype=float).T
    ax.scatter(x, y, s=1 if labelled else 14, c=fills, edgecolors="0.3", linewidths=0.3, zorder=3)
    for k, task in enumerate(project.tasks if labelled else ()):
        box = {"boxstyle": "round", "facecolor": fills[k], "edgecolor": "0.3", "linewidth": 0.7}
        name, ink = (
            textwrap.fill(task, 12, break_long_words=False),
            "white" if strength[k] > 0.5 else "black",
        )
        text = ax.text(
            x[k], y[k], name, ha="center", va="center", fontsize=7, color=ink, bbox=box, zorder=4
        )
        text.set_in_layout(False)
        boxes[task] = text
    for task, before in project.predecessors.items():
        for earlier in before:
            (x0, y0), (x1, y1) = places[earlier], places[task]
            arrow = FancyArrowPatch(
                (x0, y0),
                (x1, y1),
                arrowstyle="-|>" if labelled else "-",
                color="0.45",
                linewidth=0.8 if labelled else 0.1,
                mutation_scale=8,
                in_layout=False,
                patchB=boxes[task].get_bbox_patch() if labelled else None,
                zorder=5 if labelled else 1,  # after the boxes, whose size is known only once drawn
                patchA=boxes[earlier].get_bbox_patch() if labelled else None,
            )
            ax.add_artist(arrow)
    ax.margins(0.08, 0.15)


def _draw_arcs(ax: Axes, network: Network, places: Places, strength: Floats, lines: Any) -> None:
    from matplotlib.patches import FancyArrowPatch

    labelled = len(network.nodes) <= _MOST_LABELS
    bends = _bends(network, places)
    for index in np.argsort(strength, kind="stable"):
        tail, head, _, two_way = network.arcs[index]
        (x0, y0), (x1, y1) = places[tail], places[head]
        arrow = FancyArrowPatch(
            (x0, y0),
            (x1, y1),
            arrowstyle="-|>" if labelled and not two_way else "-",
            connectionstyle=f"arc3,rad={bends[index]}",
            color=lines[index],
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
    graph = network._graph
    ends = [arc[:2] for arc in network.arcs]
    names: Sequence[Hashable] = network.nodes
    if isinstance(network, Project):
        names = network.tasks
        ends = [(early, task) for task in names for early in network.predecessors[task]]
    number = {name: index for index, name in enumerate(names)}
    one_way = adjacency([Link(number[tail], number[head], 0) for tail, head in ends], len(number))
    both_ways = one_way + one_way.T
    column = np.full(len(network.nodes), -1.0)
    if not isinstance(network, Project):
        hops = csgraph.dijkstra(both_ways, indices=number[network.source], unweighted=True)
        column = np.where(np.isfinite(hops), hops, -1)
    if network.acyclic:  # the most arcs on a path to the node, so that all arrows point right
        depth = graph.distances(np.ones((len(network.arcs), 1)), longest=True)[:, 0]
        column[list(graph.nodes)] = depth
    if isinstance(network, Project):  # its nodes are the start, then the end of each task
        column = column[1 : 1 + len(names)]

    height = np.zeros(len(number))
    columns = [np.flatnonzero(column == value) for value in np.unique(column)]
    degree = np.maximum(both_ways.sum(axis=1), 1)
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
