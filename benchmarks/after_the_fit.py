"""Averaging the otter study anew, and bootstrapping its whole search.

python -m benchmarks.after_the_fit [--replicates 100]
"""

import argparse
from pathlib import Path

from .common import OTTERS, mlsel_cost, scratch, show, show_machine


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--out", help="keep the run in this new folder")
    options = parser.parse_args()
    show_machine()
    with scratch() as folder:
        run, rows = options.out or folder / "run", []
        for step in (
            ("run", OTTERS, "--out", run),
            ("report", run, "--criterion", "BIC"),
            ("report", run),
            ("bootstrap", run, "--replicates", options.replicates),
        ):
            cost = mlsel_cost(*step, "--jobs", 2)
            rows.append(
                {
                    "command": " ".join(str(word) for word in step if word not in (OTTERS, run)),
                    "seconds": cost.seconds,
                    "peak MB": cost.megabytes,
                    "page MB": Path(run, "report.html").stat().st_size / 1e6,
                }
            )
    show("On two workers", rows)


if __name__ == "__main__":
    main()
