"""Time to the first answer, from a copy of the package that cannot be written to.

python -m benchmarks.startup
"""

import compileall
import contextlib
import os
import shutil
from pathlib import Path

from .common import ROOT, mlsel_cost, scratch, show, show_machine

SMALL = ROOT / "models" / "california_carcasses.toml"


def written(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def main() -> None:
    show_machine()
    with scratch() as folder:
        package = Path(shutil.copytree(ROOT / "mlsel", folder / "site" / "mlsel"))
        compileall.compile_dir(package, quiet=1)
        for path in (package, *package.rglob("*")):
            path.chmod(0o555)
        env, before = os.environ | {"MLSEL_CACHE": str(folder / "cache")}, written(package)
        with contextlib.chdir(package.parent):
            first = mlsel_cost("run", SMALL, "--out", folder / "first", env=env).seconds
            cache = written(folder / "cache")
            runs = [mlsel_cost("run", SMALL, "--out", folder / str(i), env=env) for i in range(5)]
            helps = [mlsel_cost("--help", env=env) for _ in range(5)]
        # Root may write anywhere, so check that nothing did.
        assert written(package) == before, "the package was written to"
        assert cache and written(folder / "cache") == cache, "the cache was not reused"
    small, helped = (sorted(cost.seconds for cost in costs)[2] for costs in (runs, helps))
    found = {"mlsel --help": helped, "small study": small, "first compilation": first - small}
    show("Seconds; medians of 5", [found])


if __name__ == "__main__":
    main()
