"""The otter study, run and averaged anew, under this checkout and a released commit, turn about.

python -m benchmarks.released [COMMIT]
"""

import os
import subprocess
import sys
from itertools import product
from pathlib import Path

import pandas as pd

from .common import OTTERS, ROOT, Cost, python_cost, scratch, show, show_machine

RELEASED = "fbc5a6d"
_TURNS = 3


def checked_out(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def cost_of(source: Path, *arguments: object) -> Cost:
    """Of a command, from the package in ``source``. Its bytecode is kept, as if installed."""
    env = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
    return python_cost("-P", "-m", "mlsel", *arguments, env=env)


def main() -> None:
    show_machine()
    commit = sys.argv[1] if len(sys.argv) > 1 else RELEASED
    with scratch() as folder:
        sources, rows = {commit: checked_out(commit, folder / "source"), "this checkout": ROOT}, []
        # The first turn also compiles, and so is never the least.
        for turn, (name, source) in product(range(_TURNS), sources.items()):
            out = folder / f"{turn}-{name}"
            for step in (("run", OTTERS, "--out", out), ("report", out)):
                rows.append({"command": step[0], "code": name, **vars(cost_of(source, *step))})
    least = pd.DataFrame(rows).groupby(["command", "code"], sort=False).min()
    released = least["seconds"].groupby("command").transform("first")
    show(f"The least of {_TURNS}", least.assign(ratio=least["seconds"] / released).reset_index())


if __name__ == "__main__":
    main()
