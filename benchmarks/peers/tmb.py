"""TMB with nlminb. Each fit's time covers taping and optimising."""

import json
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_HERE = Path(__file__).parent


def fit_all(
    problems: Sequence[dict[str, Any]], folder: Path, template: str = "carcass_count"
) -> pd.DataFrame:
    """The template is compiled in ``folder``, unless it has been."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy2(_HERE / f"{template}.cpp", folder)
    flat = [
        {name: {"shape": np.shape(a), "values": np.ravel(a).tolist()} for name, a in p.items()}
        for p in problems
    ]
    (folder / "problems.json").write_text(json.dumps(flat))
    script = ["Rscript", str(_HERE / "fit.R"), "problems.json", "results.json", template]
    subprocess.run(script, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return pd.read_json(folder / "results.json")
