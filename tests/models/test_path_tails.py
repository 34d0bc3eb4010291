"""Tails of shortest and longest paths, against values that owe nothing to simulation."""

import itertools
from functools import cache

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from checks import assert_agrees
from own_laws import capped, zeros
from scipy import stats

import rarelib as rl
from rarelib.models._networks import censoring, flow
from rarelib.models._networks.cells import GuideTable

REFERENCE = pd.read_csv(rl.data_path("networks/exact.csv"))
LAW = stats.expon()


@cache
def read(name, target, two_way=False):
    return rl.read_network(rl.data_path(f"networks/{name}"), 1, target, two_way=two_way)


def grid(rows, columns, law):
    edges = nx.grid_2d_graph(rows, columns).edges
    arcs = [(*ends, law(index)) for index, ends in enumerate(edges)]
    return rl.Network(arcs, (0, 0), (rows - 1, columns - 1), two_way=True)


def varied(index):
    return stats.expon(scale=1 + index % 3)


@pytest.mark.parametrize(
    "row", list(REFERENCE.itertuples()), ids=lambda r: f"{r.file}-{r.threshold}"
)
def test_reference_rows(row):
    estimate = rl.shortest_path_tail(
        read(row.file, row.target), row.threshold, rel_error=0.1, rng=1
    )
    assert_agrees(estimate, row.exact)


@pytest.mark.parametrize(("shape", "threshold"), [((3, 4), 25), ((3, 4), 280), ((2, 30), 100)])
def test_two_way_grids(shape, threshold):
    network = grid(*shape, varied)
    estimate = rl.shortest_path_tail(network, threshold, rel_error=0.04, rng=2)
    assert ("repeats" in estimate.details) == (shape[1] == 30)
    assert_agrees(estimate, rl.exact.shortest_path_tail(network, threshold))


def test_resampling_with_arcs_that_skip_blocks_or_lead_back():
    arcs = [(k, k + 1, varied(k + copy)) for k in range(40) for copy in (0, 1)]
    arcs += [(2, 35, stats.expon(scale=200)), (30, 5, LAW), (0, 40, stats.expon(scale=100))]
    network = rl.Network(arcs, 0, 40)
    estimate = rl.shortest_path_tail(network, 70, rel_error=0.02, rng=3)
    assert estimate.details["repeats"] >= 20
    assert_agrees(estimate, rl.exact.shortest_path_tail(network, 70))


@pytest.mark.parametrize(("values", "threshold"), [((0, 1), 0), ((0.1, 5), 0.35), ((1, 2), 4)])
def test_tied_lengths_against_enumeration(values, threshold):
    law = stats.rv_discrete(values=(values, (0.999, 0.001)))
    network = grid(2, 3, lambda _: law)
    failed = np.array(list(itertools.product([0, 1], repeat=7)))
    chance = np.where(failed, 0.001, 0.999).prod(axis=1)
    exact = chance @ (network.shortest_path(np.take(values, failed)) > threshold)
    assert_agrees(rl.shortest_path_tail(network, threshold, rel_error=0.05, rng=4), exact)


def test_round_off_does_not_break_a_tie():
    network = rl.Network([(0, 1, 0.1), (1, 2, [0.1, 0.2])], 0, 2)
    assert rl.shortest_path_tail(network, 0.3).value == 0
    network = rl.Network([(0, 1, 0.1), (1, 2, [0.1, *[0.2] * 98, 0.5]), (2, 3, 0)], 0, 3)
    assert_agrees(rl.shortest_path_tail(network, 0.3, n=5000, rng=4), 0.01)
    assert_agrees(rl.longest_path_tail(network, 0.3, rel_error=0.05, rng=4), 0.01)


MIXED = rl.Network(
    [
        ("a", "b", stats.lognorm(0.8)),
        ("a", "b", stats.gamma(2, loc=1)),
        ("b", "c", stats.weibull_min(0.7)),
        ("b", "d", stats.uniform(0, 2)),
        ("d", "c", stats.lomax(3)),
        ("c", "e", stats.expon(0.5)),
    ],
    "a",
    "e",
)


def test_mixed_and_heavy_laws():
    estimate = rl.shortest_path_tail(MIXED, 25, n=20_000, rng=5)
    assert_agrees(estimate, rl.exact.shortest_path_tail(MIXED, 25))
    estimate = rl.longest_path_tail(MIXED, 60, n=20_000, rng=5)
    assert_agrees(estimate, rl.exact.longest_path_tail(MIXED, 60))


def test_a_project_that_can_be_late_in_ten_ways():
    arcs = [arc for k in range(10) for arc in [("start", k, LAW), (k, "end", LAW)]]
    estimate = rl.longest_path_tail(rl.Network(arcs, "start", "end"), 200, rel_error=0.05, rng=6)
    assert estimate.method == "critical-path"
    assert_agrees(estimate, 10 * stats.gamma(2).sf(200))


@pytest.mark.parametrize("method", ["crude", "cross-entropy", "mixture", "splitting", "flow"])
def test_methods_by_name(method):
    bridge = read("bridge_exponential.csv", 4)
    estimate = rl.shortest_path_tail(bridge, 1, method=method, n=30_000, rng=7)
    assert estimate.method == method
    assert_agrees(estimate, rl.exact.shortest_path_tail(bridge, 1))


def test_a_failed_pilot_falls_back_or_warns(monkeypatch):
    monkeypatch.setattr(flow, "_WORST_VARIANCE", 0.0)
    bridge = read("bridge_exponential.csv", 4)
    estimate = rl.shortest_path_tail(bridge, 2, rng=8)
    assert estimate.method == "splitting"
    assert_agrees(estimate, 1.641918e-5)
    assert "degenerate" in rl.shortest_path_tail(bridge, 2, method="flow", rng=8).warnings[0]


def test_cross_entropy_warns_on_66_arcs():
    options = {"method": "cross-entropy", "rho": 0.01, "smoothing": 1.0, "variant": "modified"}
    network = read("medium_exponential.csv", 28)
    assert rl.shortest_path_tail(network, 9, n=5000, rng=9, **options).warnings


def test_certain_impossible_and_common_events():
    bridge = read("bridge_beta.csv", 4)
    for threshold, value in [(-1, 1), (0, 1), (2, 0), (np.inf, 0)]:
        estimate = rl.shortest_path_tail(bridge, threshold)
        assert (estimate.value, estimate.n) == (value, 0)
    assert_agrees(
        rl.shortest_path_tail(bridge, 0.2, rng=10), rl.exact.shortest_path_tail(bridge, 0.2)
    )


def test_equal_terms_do_not_claim_an_exact_answer():
    network = rl.Network([(1, 2, LAW), (2, 3, LAW)], 1, 3)
    estimate = rl.shortest_path_tail(network, 1e-4, method="flow", n=5000, rng=10)
    assert_agrees(estimate, stats.gamma(2).sf(1e-4))


def test_an_event_beyond_the_tables_warns():
    network = rl.Network([(1, 2, LAW), (2, 3, LAW)], 1, 3)
    assert rl.shortest_path_tail(network, 1200, method="flow", n=2000, rng=11).warnings


@pytest.mark.parametrize("shape", [(2, 3), (2, 30)])
def test_workers_and_units_change_nothing(shape):
    def estimate(unit, workers):
        network = grid(*shape, lambda k: stats.expon(scale=unit * (1 + k % 3)))
        return rl.shortest_path_tail(network, 100 * unit, n=9000, rng=12, workers=workers)

    single = estimate(1, 1)
    assert estimate(1, 2) == single
    assert estimate(2.0**-40, 1).value == pytest.approx(single.value, rel=1e-6, abs=0)


def series(*laws):
    return rl.Network([(k, k + 1, law) for k, law in enumerate(laws)], 0, len(laws))


@pytest.mark.parametrize("estimator", [rl.shortest_path_tail, rl.longest_path_tail])
@pytest.mark.parametrize(
    ("laws", "threshold", "exact"),
    [
        ([stats.norm(10, 1)] * 4, 52, stats.norm.sf(6)),
        ([capped(stats.lomax(2), 300, "_pdf", "_cdf", "_ppf")] * 2, 450, 1.0575e-9),
        ([rl.layer(stats.lomax(2), limit=300)] * 2, 450, 1.0575e-9),
        ([zeros(0.9, stats.gamma(2))] * 10, 30, 3.0967e-8),
        ([stats.Normal(mu=10, sigma=1), {0: 0.5, 1: 0.5}, 2], 18, stats.norm.sf([5, 6]).mean()),
    ],
    ids=["normal", "capped", "layer", "zeros", "new objects"],
)
def test_arcs_take_every_kind_of_law(estimator, laws, threshold, exact):
    network = series(*laws)
    assert network.laws[0] is laws[0]
    assert_agrees(estimator(network, threshold, rel_error=0.04, rng=13), exact)


@pytest.mark.parametrize("estimator", [rl.shortest_path_tail, rl.longest_path_tail])
def test_links_of_no_length_add_no_noise(estimator):
    plain = estimator(series(LAW, LAW, LAW), 40, n=5000, rng=15)
    padded = estimator(series(LAW, *[0] * 1000, LAW, LAW), 40, n=5000, rng=15)
    assert padded.rel_error < 1.2 * plain.rel_error
    assert padded.details["flow"] == pytest.approx(np.ones(1003))
    assert_agrees(padded, stats.gamma(3).sf(40))


def test_idle_roads_still_count_when_the_busy_ones_are_screened(monkeypatch):
    # Many bypasses are never the route in tuning, yet together they cut the tail by a third.
    bypass = stats.expon(scale=30_000)
    arcs = [(0, 1, LAW), (1, 2, LAW), (2, 3, LAW), *[(0, 3, bypass)] * 400]
    screened, screen = [], censoring.FlowSampler._screened
    monkeypatch.setattr(
        censoring.FlowSampler, "_screened", lambda *args: screened.append(1) or screen(*args)
    )
    network = rl.Network([*arcs, *[(1, 2, stats.expon(scale=1e7))] * 600], 0, 3)
    estimate = rl.shortest_path_tail(network, 30, rel_error=0.03, rng=16)
    assert screened
    assert_agrees(estimate, rl.exact.shortest_path_tail(network, 30))


@pytest.mark.parametrize(("threshold", "method"), [(9, "crude"), (20, "flow")])
def test_auto_tunes_only_where_that_repays_itself(threshold, method):
    network = grid(3, 4, varied)
    estimate = rl.shortest_path_tail(network, threshold, rel_error=0.05, rng=17)
    assert estimate.method == method
    assert estimate.details["stretch"].max() > 1.2
    assert estimate.details["flow"][
        [arc.tail == (0, 0) for arc in network.arcs]
    ].sum() == pytest.approx(1)
    assert_agrees(estimate, rl.exact.shortest_path_tail(network, threshold))


def test_no_time_to_tune_is_said():
    estimate = rl.shortest_path_tail(grid(3, 4, varied), 100, max_seconds=1e-9, rng=18)
    assert any("no time to tune" in warning for warning in estimate.warnings)


def test_bad_questions_are_named():
    with pytest.raises(TypeError, match="must be a Network"):
        rl.shortest_path_tail(nx.path_graph(3), 1)
    with pytest.raises(ValueError, match="threshold"):
        rl.shortest_path_tail(MIXED, np.nan)
    with pytest.raises(ValueError, match="'flow'"):
        rl.shortest_path_tail(MIXED, 5, method="fastest")
    with pytest.raises(ValueError, match="rho would be ignored"):
        rl.shortest_path_tail(MIXED, 5, rho=0.1)


def test_the_drawing_thickens_the_stretched_arcs():
    bridge = read("bridge_exponential.csv", 4)
    estimate = rl.shortest_path_tail(bridge, 2, n=2000, rng=14)
    stretch = estimate.details["stretch"]
    assert stretch[:2].min() > 2 > stretch[2]  # the arcs from the source, and the crossing
    ax = rl.plots.network(bridge, estimate, ax=plt.figure().gca())
    widths = [arrow.get_linewidth() for arrow in ax.patches]
    assert np.corrcoef(widths, np.sort(stretch))[0, 1] == pytest.approx(1)
    with pytest.raises(ValueError, match="one for each arc"):
        rl.plots.network(bridge, [1, 2])
    plt.close("all")


def test_a_guide_table_finds_what_a_search_does():
    rng = np.random.default_rng(0)
    smooth = np.sort(rng.lognormal(size=50))
    table = np.array([smooth, smooth**20, 1e9 + 1e-6 * smooth, smooth.round(), 0 * smooth])
    guide = GuideTable(table, table[:, 40])
    for row, entries in enumerate(table):
        near = np.nextafter(entries, [[-np.inf], [np.inf]]).ravel()
        keys = np.r_[entries, near, rng.uniform(-1, 5, 2000), -np.inf, np.inf]
        assert guide.search(row, keys).tolist() == entries.searchsorted(keys, "right").tolist()
