"""`read_project` gives the schedule that a planner wrote, or names the line at fault."""

import io

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
from checks import assert_agrees
from scipy import integrate, stats

import rarelib as rl
from rarelib._files.projects import read_project

pytestmark = pytest.mark.filterwarnings("error")

HOUSE = """\
Task,Predecessors,Optimistic,Most likely,Pessimistic
Design,,2,3,10
Permit,,5,8,20
Build,"Design, Permit",20,25,40
Garden,Design,1,2.5,4
"""
BEFORE = {"Design": (), "Permit": (), "Build": ("Design", "Permit"), "Garden": ("Design",)}
MEANS = [4, 9.5, 160 / 6, 2.5]


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return read_project(io.BytesIO(data), **options)


def means(project):
    return [law.mean() for law in project.laws]


def with_header(header):
    return header + "\n" + HOUSE.partition("\n")[2]


def as_workbook(text):
    pd.read_csv(io.StringIO(text)).to_excel(saved := io.BytesIO(), startrow=2, index=False)
    return saved.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        HOUSE,
        HOUSE.encode("utf-16"),
        # A workbook's bytes hold the time, and parallel workers must agree on a test's name.
        pytest.param(as_workbook(HOUSE), id="workbook"),
        "House, plan 2\n\n" + HOUSE,
        HOUSE.replace(",", ";").replace("; ", ",").replace('"', "").replace(".", ","),
        *(HOUSE.replace('"Design, Permit"', cell) for cell in ["Design;permit", "Design Permit"]),
        HOUSE.replace('"Design, Permit"', "Permit and Design"),
        HOUSE.replace(",,2", ",-,2").replace(",,5", ",None,5"),
        with_header("Activity,Immediate Predecessor(s),a,m,b"),
        with_header("TASK NAME,Depends on,Best case,Likely,Worst case"),
        with_header("TaskID,PredecessorIDs,OptimisticTime,MostLikelyTime,PessimisticTime"),
        with_header("Name,Dependencies,Min duration (days),Duration,Max duration (days)"),
    ],
    ids=lambda content: repr(content[:30]),
)
def test_the_same_project_however_it_was_written(content):
    project = read(content)
    assert project.predecessors == BEFORE
    assert means(project) == pytest.approx(MEANS)


def test_the_project_ends_when_every_task_has():
    project = read(HOUSE)
    assert project.longest_path([[1, 2, 3, 1], [1, 2, 3, 9], [4, 2, 3, 1]]).tolist() == [5, 10, 7]


def test_an_export_with_ids_units_and_a_milestone():
    project = read(
        "ID,Task Name,Duration,Predecessors,Resource Names\n"
        '1,Dig,5 days,,Crew\n2,"Pour, cure",2.5 days?,1,Crew\n3,Check,1 day,1FS+0 days,\n'
        '4,Check,0 hrs,"2FS,3",\n5,Roof,4d,"Pour, cure, 4",'
    )
    assert project.tasks == ("Dig", "Pour, cure", "Check (3)", "Check (4)", "Roof")
    assert project.predecessors["Roof"] == ("Pour, cure", "Check (4)")
    assert [rl.longest_path_tail(project, days).value for days in (11.4, 11.5)] == [1, 0]


def test_each_row_chooses_its_law():
    text = (
        "Task,Predecessors,Distribution,Duration,Optimistic,Most likely,Pessimistic,SD\n"
        "A,,,7\nB,A,,9,2,3,10\nC,B,triangular,,2,3,10\nD,C,lognormal,6,,,,2\nE,D,,,5,5,5"
    )
    assert means(read(text)) == pytest.approx([7, 4, 5, 6, 5])
    assert means(read(text, three_points="triangular"))[1] == pytest.approx(5)
    assert read(text).laws[3].std() == pytest.approx(2)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Paint,Biuld,1,2,3", "line 6: the predecessor 'Biuld' is no task; did you mean 'Build'"),
        ("Paint,Paint,1,2,3", "line 6: .*cycle, Paint → Paint"),
        ("A,B,1,2,3\nB,A,1,2,3", "lines 6, 7: .*cycle"),
        ("Paint,BuildSS,1,2,3", "line 6: the link 'BuildSS' cannot be modelled"),
        ("Paint,Build FS+2 days,1,2,3", "line 6: .*cannot be modelled"),
        ("Paint,Build-50%,1,2,3", "line 6: .*cannot be modelled"),
        ("Build,,1,2,3", "line 6: the task 'Build' is already on line 4"),
        ("Paint,Build,,2,3", "line 6: the optimistic duration is missing"),
        ("Paint,Build,3,1,4", "line 6: mode=1 must lie between"),
        ("Paint,Build", "line 6: the task has no duration"),
        (",Build,1,2,3", "line 6 names no task"),
        ("Paint,Build,1 day,2 days,1 wk", "line 6: '1 wk' is not in the unit"),
        ("Total,,28,38.5,74", r"line 6: a total.*skip_lines=\[6\]"),
        ("Paint,Build,Garden,1,2,3", "line 6 has 6 cells"),
    ],
)
def test_a_faulty_row_is_named_by_its_line(row, message):
    with pytest.raises(ValueError, match=message):
        read(HOUSE + row)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Task,Predecessor,Lag,Duration\nA,,0,1\nB,A,3,1", "line 3: the lag '3'"),
        ("Task,Predecessor,Link type,Duration\nA,,FS,1\nB,A,FF,1", "line 3: the link type"),
        ("Task,Predecessor,Type,Duration\nA,,FS,1\nB,A,SS,1", "line 3: the link type"),
        ("Name,Outline Level,Predecessors,Duration\nAll,1,,9\nA,2,,9", "line 2: .*summary"),
        ("Task,Predecessors,Mean,SD\nA,,3,1", "needs a column 'Distribution'"),
        ("Task,Successors,Duration\nA,,3", "no header with .* predecessors"),
    ],
)
def test_what_a_column_says_is_not_ignored(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(("deadline", "method"), [(7.5, "crude"), (40, "critical-path")])
def test_the_chance_of_being_late_and_the_critical_tasks(deadline, method):
    project = read(
        "Task,Predecessors,Distribution,Duration\n"
        "Slow,,exponential,1.1\nQuick,,exponential,1\nWait,Slow;Quick,,2\nIdle,Slow;Quick,,2\n"
        "Finish,Wait;Idle,,4"
    )
    slow, quick, slack = stats.expon(scale=1.1), stats.expon(), deadline - 6
    late = slow.sf(slack) + quick.sf(slack) * slow.cdf(slack)
    through_slow = integrate.quad(lambda x: slow.pdf(x) * quick.cdf(x), slack, np.inf, epsabs=0)[0]
    estimate = rl.longest_path_tail(project, deadline, rel_error=0.02, rng=1)
    assert estimate.method == method
    assert_agrees(estimate, late)
    shares = estimate.details["criticality"]
    assert list(shares)[-2:] == ["Slow", "Quick"]
    assert [shares[task] for task in ("Wait", "Idle", "Finish")] == pytest.approx([1, 1, 1])
    assert shares["Slow"] == pytest.approx(through_slow / late, abs=4 * 0.5 * 0.02)


def test_the_exact_tail_of_a_series_parallel_project():
    project = read("Task,Predecessors,Law,Mean\nA,,exp,1\nB,,exp,1\nC,A B,exp,1")
    # The larger of two such lengths is the sum of two, with means 1 and 1/2.
    exact = integrate.quad(lambda x: 2 * np.exp(-2 * x) * stats.gamma(2).sf(12 - x), 0, 40)[0]
    assert rl.exact.longest_path_tail(project, 12) == pytest.approx(exact, rel=1e-3)


def test_the_drawing_names_the_tasks():
    project = read(HOUSE)
    estimate = rl.longest_path_tail(project, 50, n=2000, rng=2)
    ax = rl.plots.network(project, estimate, ax=plt.figure().gca())
    assert [text.get_text() for text in ax.texts] == list(BEFORE)
    assert len(ax.patches) == 3
    plt.close("all")


def lines(text):
    return text.replace(" / ", "\n")


@pytest.mark.parametrize(
    "text",
    [
        "ID,Active,Task Mode,Name,Duration,Start,Predecessors,Outline Level,Constraint Type,Number1"
        " / 1,Yes,Auto Scheduled,Dig,5 days,Mon 1/5/26,,1,As Soon As Possible,0"
        " / 2,Yes,Auto Scheduled,Pour,2 days?,Mon 1/12/26,1,1,As Soon As Possible,0",
        "Activity ID,Activity Name,Original Duration(d),Remaining Duration,Predecessor Details,WBS"
        " / A10,Dig,5,5,,P.1 / A20,Pour,2d,2d,A10: FS,P.1",
        "Activity ID,Activity Name,Duration,Predecessors / A10,Dig,5, / A20,Pour,2,A10*",
        "Task,Predecessors,Optimistic Dur.,Best estimate,Worst case / Dig,,4,5,6 / Pour,Dig,1,2,3",
        "ID,Task,Duration,Predecessors,Crew / 1,Dig,5,,2 / 2,Pour,2,1,1",
    ],
)
def test_exports_of_planning_programs(text):
    project = read(lines(text))
    assert project.predecessors == {"Dig": (), "Pour": ("Dig",)}
    assert means(project) == pytest.approx([5, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Task,Predecessors,Duration,Active / A,,1,Yes / B,,9,No", "line 3: an inactive"),
        ("Task,After,Days,Activity Type / A,,1,Task / B,,9,Level of Effort", "line 3: .*summary"),
        ("Outline Number,Task,After,Days / 1,All,,9 / 1.1,A,,9", "line 2: .*summary"),
        ("Task,After,Days,Predecessor Details / A,,1, / B,A,2,A: SS", "line 3: the link"),
        ("Task,After,Days,Predecessor Details / A,,1, / B,A,2,A: FS 5", "line 3: the link"),
        ("Task,After,Duration,Unit / A,,1,weeks / B,A,3,days", "line 3: .*unit"),
        ("Task,After,Duration (days) / A,,2 wks / B,A,3", "line 2: .*unit"),
        ("Task,After,Duration / A,,2 days / B,A,3 edays", "line 3: .*unit"),
        ("Task,After,Min (days),Likely (days),Max (weeks) / A,,1,2,3", "line 1: .*unit"),
        ("Task,After,Duration,Min %,Max % / A,,100,90,130", "percentages"),
        ("Task,After,Duration / A,,1 / B,1,2", "add a column 'ID'"),
    ],
)
def test_what_an_export_holds_beyond_the_model_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(lines(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Task,After,Duration / Phase,,3 /    A,,1 /    B,A,2", r"summaries.*skip_lines=\[2\]"),
        ("ID,Task,After,Duration / 1,Phase,,3 / 1.1,A,,1 / 1.2,B,1.1,2", "line 2: .*summaries"),
        ("ID,Task,After,Duration / Site,,,3 / A1,A,,1 / A2,B,A1,2", "line 2: .*summaries"),
        ("Task,After,Days,Constraint Type / A,,1, / B,A,2,Must Start On", "line 3: .*Constraint"),
        ("Task,After,Days,% Complete / A,,1,50% / B,A,2,0%", "line 2: .*Complete"),
        ("Task,After,Days,P90 / A,,1,4", "line 2: .*P90"),
        ("Task,Days,After,Notes / A,5,, / B,3,, / C,7,A,B", "line 4: .*quotation marks"),
        ("ID;Task;After;Days;Notes / 1;A;;5; / 2;B;;3; / 3;C;1;2;7", "line 4: .*quotation marks"),
    ],
)
def test_what_may_change_the_schedule_is_warned_of(text, message):
    with pytest.warns(UserWarning, match=message):
        read(lines(text))


def test_a_workbook_shows_summaries_by_indenting_their_tasks():
    book = openpyxl.Workbook()
    for row in [["Task", "After", "Days"], ["Phase", None, 2], ["A", None, 2]]:
        book.active.append(row)
    book.active["A3"].alignment = openpyxl.styles.Alignment(indent=1)
    book.save(saved := io.BytesIO())
    with pytest.warns(UserWarning, match="line 2: .*summaries"):
        read(saved.getvalue())
    assert read(saved.getvalue(), skip_lines=[2]).tasks == ("A",)
