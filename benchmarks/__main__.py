"""Print the ratios of every ``bench_<area>.py``, or of the areas named, as a Markdown table."""

import importlib
import sys
from pathlib import Path


def main(areas: list[str]) -> int:
    known = sorted(
        path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
    )
    if unknown := sorted(set(areas) - set(known)):
        sys.exit(f"Unknown area {', '.join(unknown)}; choose from {', '.join(known)}.")
    print("| Measurement | Value | Target | |\n|---|--:|--:|---|")
    missed = False
    for area in areas or known:
        for ratio in importlib.import_module(f"benchmarks.bench_{area}").measure():
            print(ratio, flush=True)
            missed |= ratio.missed
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
