"""`read_network` builds the network that the file describes, or names the line that is wrong."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rarelib as rl
from rarelib._files.networks import read_network

pytestmark = pytest.mark.filterwarnings("error")

NETWORKS = Path(__file__).parents[2] / "data" / "networks"
BRIDGE = (NETWORKS / "bridge_exponential.csv").read_text()


def read(content, source=1, target=2, **options):
    return read_network(
        io.BytesIO(content.encode() if isinstance(content, str) else content),
        source,
        target,
        **options,
    )


def summary(network):
    return [
        (arc.tail, arc.head, arc.law.dist.name, arc.law.mean(), arc.two_way) for arc in network.arcs
    ]


def as_workbook(text):
    pd.read_csv(io.StringIO(text)).to_excel(saved := io.BytesIO(), startrow=2, startcol=1)
    return saved.getvalue()


@pytest.mark.parametrize(
    ("name", "target"), [("bridge_beta", 4), ("medium_beta", 28), ("medium_exponential", 28)]
)
def test_shipped_networks_agree_with_pandas(name, target):
    table = pd.read_csv(NETWORKS / f"{name}.csv")
    network = read_network(NETWORKS / f"{name}.csv", source=1, target=target)
    means = table["mean"] if "mean" in table else table["alpha"] / (table["alpha"] + table["beta"])
    assert [arc[:2] for arc in network.arcs] == list(zip(table["from"], table["to"], strict=True))
    np.testing.assert_allclose([law.mean() for law in network.laws], means)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("Brücke, Entwurf 2\n" + text).encode("cp1252"),
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "  "),
        lambda text: text.replace(",", " , ").replace("\n", "\n\n,,,\n"),
        lambda text: text.upper(),
        lambda text: text.replace("from,to,distribution,mean", "Source,Target,Law,Mean (hours)"),
        lambda text: text.replace("\n1,", "\n1.0,"),
        lambda text: "# " + text,
        as_workbook,
    ],
)
def test_the_same_network_however_it_was_saved(save):
    assert summary(read(save(BRIDGE), 1, 4)) == summary(read(BRIDGE, "1", np.int64(4)))


@pytest.mark.parametrize(
    ("columns", "cells", "law"),
    [
        ("rate", "exponential,4", stats.expon(scale=0.25)),
        ("mean", 'Exponential,"1,250.5"', stats.expon(scale=1250.5)),
        ("loc,scale", "expon,4,2", stats.expon(4, 2)),
        ("alpha,beta,low,high", "beta,2,3,1,5", stats.beta(2, 3, 1, 4)),
        ("a,b,loc,scale", "beta,2,3,1,5", stats.beta(2, 3, 1, 5)),
        ("min,max", "uniform,1,5", stats.uniform(1, 4)),
        ("low,mode,high", "triangular,1,2,5", stats.triang(0.25, 1, 4)),
        ("shape,scale", "gamma,2,3", stats.gamma(2, scale=3)),
        ("s,scale", "lognormal,0.5,3", stats.lognorm(0.5, scale=3)),
        ("c", "weibull,0.5", stats.weibull_min(0.5)),
        ("a,b,loc", "truncnorm,-1,2,1", stats.truncnorm(-1, 2, 1)),
        ("mu", "poisson,3", stats.poisson(3)),
        ("value", "constant,2", stats.randint(2, 3)),
    ],
)
def test_laws(columns, cells, law):
    (read_law,) = read(f"from,to,distribution,{columns}\n1,2,{cells}").laws
    np.testing.assert_allclose(read_law.ppf([0.1, 0.5, 0.9]), law.ppf([0.1, 0.5, 0.9]))


def test_mixed_laws_labels_and_directions():
    text = """id,from,to,distribution,mean,alpha,beta,two-way,note
    1,New York,007,exponential,2,,,yes,ferry
    2,007,7,beta,,1,3,No
    3,7,NA,exponential,3"""
    assert summary(read(text, "new york", "NA")) == [
        ("New York", "007", "expon", 2, True),
        ("007", 7, "beta", 0.25, False),
        (7, "NA", "expon", 3, False),
    ]
    assert [arc.two_way for arc in read(text, "New York", "NA", two_way=True).arcs] == [
        True,
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("column", "word"), [("two_way", "TRUE"), ("directed", "0"), ("direction", "Two-way")]
)
def test_ways_to_say_two_way(column, word):
    assert read(f"from,to,distribution,mean,{column}\n2,1,exponential,1,{word}").arcs[0].two_way


def test_nodes_named_like_columns_are_not_taken_for_the_header():
    text = "from,to,distribution,value\nsource,target,constant,1"
    assert read(text, "source", "target").nodes == ("source", "target")


def test_labels_that_differ_in_case():
    text = "from,to,distribution,value\ns,a,constant,1\nA,t,constant,1\ns,t,constant,5"
    with pytest.warns(UserWarning, match="line 2.*line 3.*match_case"):
        assert read(text, "s", "t").nodes == ("s", "a", "t")
    assert read(text, "s", "t", match_case=False).nodes == ("s", "a", "t")
    with pytest.warns(UserWarning, match="no path"):
        assert read(text, "s", "t", match_case=True).nodes == ("s", "a", "A", "t")


def through(town):
    return f"from,to,distribution,mean\n1,{town},exponential,1\n{town},2,exponential,1"


@pytest.mark.parametrize(
    ("town", "page"), [("Zürich", "cp1252"), ("Łódź", "cp1250"), ("Šibenik", "cp1250")]
)
def test_a_code_page_is_recognised_from_the_labels(town, page):
    assert read(through(town).encode(page)).nodes == (1, town, 2)


def test_a_doubtful_code_page_warns_unless_something_settles_it():
    data = through("Čakovec").encode("cp1250")
    with pytest.warns(UserWarning, match="Čakovec.*encoding="):
        read(data)
    assert read(data, encoding="cp1250").nodes == (1, "Čakovec", 2)
    assert read(data, 1, "Čakovec", skip_lines=[3]).nodes == (1, "Čakovec")


def test_a_row_pasted_in_from_another_encoding_does_not_split_a_node():
    data = through("Zürich").encode().replace("ü".encode(), "ü".encode("cp1252"), 1)
    assert read(data).nodes == (1, "Zürich", 2)


def test_a_misspelt_parameter_is_not_ignored_silently():
    with pytest.warns(UserWarning, match="'scael'"):
        read("from,to,distribution,shape,scael\n1,2,gamma,2,3")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,2,exponentail,1", "'exponentail' is unknown; did you mean 'exponential'"),
        ("1,2,ttest_ind,1", "unknown"),
        ("1,2,exponential,-1", "mean=-1 must be positive"),
        ("1,2,exponential,0", "mean=0 must be positive"),
        ("1,2,exponential,fast", "'fast' is not a number"),
        ("1,2,exponential", "one of mean, rate"),
        ("1,2,exponential,1,2", "takes no 'alpha'"),
        ("1,2,beta,,2", "column 'beta'"),
        ("1,2,beta,,2,-3", "beta=-3 must be positive"),
        ("1,2,beta,,2,3,5,1", "low=5.*high=1"),
        ("1,2,beta,,2,3,5", "column 'high'"),
        ("1,2,gamma,,,,,,-2", "shape=-2 is not valid"),
        ("1,2,normal", "can be negative"),
        (",2,exponential,1", "'from' is empty"),
        ("1,2,exponential,1,,,,,,maybe", "two_way is 'maybe'"),
    ],
)
def test_a_faulty_row_is_named_by_its_line(row, message):
    with pytest.raises(ValueError, match=f"line 5: .*{message}"):
        read(
            "Title\nfrom,to,distribution,mean,alpha,beta,low,high,shape,two_way\n"
            f"1,2,exponential,1\n\n{row}"
        )


@pytest.mark.parametrize(
    ("text", "ends", "message"),
    [
        (BRIDGE, (1, 9), "target 9 is not a node"),
        (BRIDGE, (4, 1), "unreachable"),
        (BRIDGE.partition("\n")[2], (1, 4), "'from' is missing"),
        (BRIDGE.replace("distribution", "kind"), (1, 4), "'distribution' is missing"),
        (BRIDGE.partition("\n")[0], (1, 4), "no arcs"),
        ("from,to,distribution,mean,Mean\n1,2,exponential,1,2", (1, 2), "mean the same"),
        ("from;to;distribution;mean\n1;2;exponential;1,234", (1, 2), "line 2.*ambiguous.*decimal="),
        ("from,to,distribution,mean\n1,2,exponential,1,5", (1, 2), "line 2 has 5 cells"),
    ],
)
def test_a_faulty_file_is_refused(text, ends, message):
    with pytest.raises(ValueError, match=message):
        read(text, *ends)


def test_too_many_arcs_are_refused_before_any_law_is_built():
    with pytest.raises(ValueError, match="limit of 20,000"):
        read("from,to,distribution\n" + "1,2,x\n" * 20_001)


@pytest.mark.parametrize(
    ("columns", "cells", "family", "mean", "sd"),
    [
        ("low,mode,high", "pert,2,3,10", "beta", 4, np.sqrt(2 * 6 / 7)),
        ("optimistic,most likely,pessimistic", "PERT,2,3,10", "beta", 4, np.sqrt(2 * 6 / 7)),
        ("Best case,MostLikely,Maximum", "triangle,0,3,6", "triang", 3, np.sqrt(1.5)),
        ("mean,sd", "lognormal,5,2", "lognorm", 5, 2),
        ("mean,cv", "lognormal,5,0.4", "lognorm", 5, 2),
        ("mu,sigma", "lognormal,-0.5,1", "lognorm", 1, np.sqrt(np.e - 1)),
        ("median,sigma", "lognormal,2,1", "lognorm", 2 * np.e**0.5, 2 * np.sqrt(np.e**2 - np.e)),
        ("mean,Std. Dev", "gamma,5,2", "gamma", 5, 2),
        ("mean,variance", "weibull,5,4", "weibull_min", 5, 2),
        ("shape,rate", "gamma,4,2", "gamma", 2, 1),
        ("shape,mean", "gamma,4,2", "gamma", 2, 1),
        ("mean,sd", "normal,10,1", "norm", 10, 1),
    ],
)
def test_laws_as_people_name_them(columns, cells, family, mean, sd):
    (law,) = read(f"from,to,distribution,{columns}\n1,2,{cells}").laws
    assert (law.dist.name, law.mean(), law.std()) == (
        family,
        pytest.approx(mean),
        pytest.approx(sd),
    )


@pytest.mark.parametrize("row", ["triangular,5,5,5", "pert,5,5,5", "uniform,5,,5", "gamma,,,,5,0"])
def test_a_law_without_spread_is_a_constant(row):
    network = read(f"from,to,distribution,low,mode,high,mean,sd\n1,2,{row}")
    assert set(network.sample(9, rng=1).ravel()) == {5}


def test_a_normal_law_that_can_be_negative_is_truncated_with_a_warning():
    with pytest.warns(UserWarning, match="line 2: .*truncated at 0"):
        (law,) = read("from,to,distribution,mean,sd\n1,2,normal,10,3").laws
    assert law.sf(13) == pytest.approx(stats.norm.sf(1) / stats.norm.sf(-10 / 3))


def test_sigma_beside_a_mean_is_ambiguous():
    with pytest.raises(ValueError, match="mean and sigma cannot both"):
        read("from,to,distribution,mean,sigma\n1,2,lognormal,10,3")


def test_a_column_kept_for_information_does_not_stop_a_file():
    with pytest.warns(UserWarning, match="'sd' was ignored"):
        network = read("from,to,distribution,shape,scale,sd\n1,2,gamma,4,3,6")
    assert network.laws[0].mean() == 12
    assert read("from,to,distribution,mean,median\n1,2,exponential,2,unknown").laws[0].mean() == 2


@pytest.mark.parametrize(
    ("rows", "column", "mean"),
    [
        ("triangular,8,9,10\n1,2,triangular,,9,10", "low", 19 / 3),
        ("gamma,,,,2,3\n1,2,gamma,,,,2", "scale", 2),
    ],
)
def test_a_blank_in_a_column_that_other_rows_fill_is_named(rows, column, mean):
    with pytest.warns(UserWarning, match=f"line 3: the column '{column}' is empty"):
        network = read(f"from,to,distribution,low,mode,high,shape,scale\n1,2,{rows}")
    assert network.laws[1].mean() == pytest.approx(mean)


def test_arcs_on_no_path_are_named_by_the_reader_and_by_the_estimate():
    rows = "Start,Build,uniform,1,2\nPermit,Build,uniform,20,30\nBuild,End,uniform,1,2"
    with pytest.warns(UserWarning, match="line 3: no path .* takes Permit → Build"):
        network = read(f"from,to,distribution,low,high\n{rows}", "Start", "End")
    assert "Permit → Build" in rl.longest_path_tail(network, 10).warnings[0]


def test_a_misspelt_node_on_two_way_roads_is_named_but_not_a_way_back():
    with pytest.warns(UserWarning, match="lines 3, 4: .*1 → Brigde, Bridge → 2"):
        read("from,to,law,mean\n1,2,exp,1\n1,Brigde,exp,1\nBridge,2,exp,1", two_way=True)
    read("from,to,law,mean\n1,3,exp,1\n3,1,exp,1\n3,2,exp,1\n2,3,exp,1")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,law,mean (h),sd (min)\n1,2,gamma,2,30", "'min' is not in the unit of 'h'"),
        ("from,to,law,mean,unit\n1,2,exp,2,h\n1,2,exp,30,min", "line 3: 'min'"),
        ("from,to,law,mean,two_way\n1,2,exp,2,yes\n2,1,exp,2,yes", "lines 2, 3 are the two"),
    ],
)
def test_mixed_units_and_doubled_roads_are_named(text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)
