"""The time and memory that `mlsel check` foretells, beside what `mlsel run` takes.

python -m benchmarks.forecast [STUDY ...]
"""

import re
import subprocess
import sys
from dataclasses import replace

from mlsel.api.simulations import write_study

from .common import ROOT, mlsel_cost, scratch, show, show_machine, study_keys
from .process_scaling import BASE, four_areas
from .worlds import simulate

_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600}
_EXAMPLES = ("california_carcasses", "practice_otters", "falling_otters", "crowded_deer")


def main() -> None:
    show_machine()
    studies = {name: study_keys(ROOT / "models" / f"{name}.toml") for name in _EXAMPLES}
    wide = simulate(replace(BASE, sizes=BASE.sizes * 10, years=30, births=0.88), 1)[0]
    wide["survival"] |= {"optional": ["time"], "max_groups": 2}
    studies |= {"4-areas-70-years": four_areas(70), "100-areas-30-years": wide}
    with scratch() as folder:
        for name in sys.argv[1:] or studies:
            file = write_study(studies[name], folder / name)
            command = [sys.executable, "-m", "mlsel", "check", file]
            said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            amount, unit = re.findall(r"rough time: (\d+) (\w+)", said)[0]
            (gigabytes,) = re.findall(r"rough memory: ([\d.]+) GB", said)
            cost = mlsel_cost("run", file, "--out", file.parent / "run")
            ratios = {
                "times the foretold time": cost.seconds / (int(amount) * _SECONDS[unit]),
                "times the foretold memory": cost.megabytes / (1000 * float(gigabytes)),
            }
            show(name, [vars(cost) | ratios])


if __name__ == "__main__":
    main()
