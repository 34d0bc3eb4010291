import pandas as pd
import pytest
from scipy import stats

import rarelib as rl
from calibration.study import Outcome, Problem, areas, problems_of, study

PROBLEMS = [problem for area in areas() for problem in problems_of(area)]


@pytest.mark.parametrize("problem", [p for p in PROBLEMS if p.quick], ids=lambda p: p.name)
def test_quick_subset(problem):
    outcome = study(problem, seeds=20)
    assert outcome.faults == []
    assert outcome.silent == 0 if problem.bad else outcome.warned <= 2


@pytest.mark.parametrize(("bias", "fault"), [(0.02, "low coverage"), (0.1, "with no warning")])
def test_the_study_catches_a_biased_estimator(bias, fault):
    def biased(rng):
        return rl.expectation(lambda rng, size: rng.normal(bias, 1, size), n=10_000, rng=rng)

    assert fault in " ".join(study(Problem("biased", biased, stats.norm().mean), 50).faults)


def test_the_saved_study_covers_every_problem_and_keeps_the_promise():
    saved = pd.read_csv(rl.data_path("calibration.csv"))
    assert dict(zip(saved.problem, saved.runs, strict=True)) == {p.name: p.seeds for p in PROBLEMS}
    rows = saved.drop(columns="area").itertuples(index=False)
    assert [fault for row in rows for fault in Outcome(*row).faults] == []
    sound = saved[~saved.bad]
    assert len(sound) >= 40 and sound.needless.sum() < 0.02 * sound.runs.sum()
