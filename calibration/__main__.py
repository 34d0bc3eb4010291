"""Run the calibration study, print each problem's outcome, and fail if the promise is broken."""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd

from calibration.study import areas, problems_of, study

RESULTS = Path(__file__).parent.parent / "data" / "calibration.csv"
MOST_NEEDLESS = 0.02


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m calibration", description=__doc__)
    parser.add_argument("--area", action="append", choices=areas(), help="default: all")
    parser.add_argument("--match", default="", help="only problems with this in their name")
    parser.add_argument("--seeds", type=int, help="default: each problem's own number")
    parser.add_argument("--save", action="store_true", help="update data/calibration.csv")
    options = parser.parse_args()
    if options.save and (options.match or options.seeds):
        parser.error("--save records whole areas at their own numbers of seeds")

    outcomes = []
    for area in options.area or areas():
        rows = []
        for problem in problems_of(area):
            if options.match in problem.name:
                started = time.process_time()
                found = study(problem, options.seeds)
                print(
                    f"{found.problem}{' (bad set-up)' if found.bad else ''}: {found.exact:.3g}, "
                    f"covered {found.covered}/{found.runs}, warned {found.warned}, silent "
                    f"{found.silent}, worst {found.worst:.1f}, error {found.rel_error:.2g}, "
                    f"{time.process_time() - started:.0f} s",
                    *(f"FAULT: {fault}" for fault in found.faults),
                    flush=True,
                )
                outcomes.append(found)
                rows.append({"area": area, **found._asdict()})
        if options.save:
            _save(area, pd.DataFrame(rows))

    sound = [found for found in outcomes if not found.bad]
    needless = sum(found.needless for found in sound) / max(sum(found.runs for found in sound), 1)
    print(f"{len(sound)} problems; {needless:.2%} of their runs warned needlessly")
    return int(needless >= MOST_NEEDLESS or any(found.faults for found in sound))


def _save(area: str, rows: pd.DataFrame) -> None:
    if RESULTS.exists():
        saved = pd.read_csv(RESULTS)
        rows = pd.concat([saved[saved["area"] != area], rows])
    rows.sort_values("area", kind="stable").to_csv(RESULTS, index=False, float_format="%.4g")


if __name__ == "__main__":
    sys.exit(main())
