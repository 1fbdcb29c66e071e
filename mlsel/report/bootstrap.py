"""What a finished bootstrap adds to a report."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mlsel.averaging.bootstrap import Errors
from mlsel.errors import counted
from mlsel.execution.bootstrap import FOLDER, Bootstrap
from mlsel.execution.replicates import choices, how_often

from .analysis import Analysis

_FEW = 20
_POOR_FIT = 0.05


@dataclass(frozen=True)
class Bootstrapped:
    tables: dict[str, pd.DataFrame]  # empty unless it is finished
    findings: list[str]
    cautions: list[str]
    methods: str = ""


def bootstrapped(analysis: Analysis) -> Bootstrapped:
    run = analysis.runs[0]
    stored = None if len(analysis.runs) > 1 else Bootstrap.stored(run, analysis.study)
    if stored is None or analysis.partial:
        other = (
            "The run's bootstrap repeats another selection, and is not shown. `mlsel bootstrap` "
            "makes one for this."
        )
        return Bootstrapped({}, [], [other] * (run.folder.path / FOLDER).is_dir())
    if missing := stored.missing():
        return Bootstrapped(
            {},
            [],
            [
                f"The bootstrap lacks {len(missing):,} of its {stored.replicates:,} replicates, "
                "and is not shown. `mlsel bootstrap` finishes it."
            ],
        )
    return _summarise(analysis, stored)


def _summarise(analysis: Analysis, stored: Bootstrap) -> Bootstrapped:
    quantities = analysis.likelihood.quantities()
    errors = {name: Errors(own.scale, len(own.rows)) for name, own in quantities.items()}
    sound, failures = [], Counter[str]()
    for replicate in stored:
        if replicate.error:
            failures[replicate.error] += 1
            continue
        for name, values in replicate.values.items():
            errors[name].add(values["truth"], values["estimate"], values["se"])
        sound.append(replace(replicate, values={}))
    cautions = [
        f"{counted(n, 'bootstrap replicate')} failed, and went unused: {error}"
        for error, n in failures.most_common(3)
    ]
    if not sound:
        return Bootstrapped({}, [], cautions)
    if len(sound) < _FEW:
        cautions.append(
            f"The bootstrap has only {counted(len(sound), 'replicate')}, so its intervals are "
            "wide. Use 100."
        )

    tables, c_hat = {}, analysis.ranking.criterion.c_hat
    for name, table in analysis.averaged.items():
        # Replicates have no overdispersion, so c-hat cancels from their errors, and is put back.
        found = errors[name].intervals(
            table["estimate"].to_numpy(), table["se"].to_numpy(), np.sqrt(c_hat)
        )
        tables[f"bootstrap_{name}"] = analysis.likelihood.annotate(
            name, quantities[name].rows.assign(**found)
        )
    own = pd.DataFrame(
        choices(analysis.ranking), columns=["kind", "name", "in_best", "observed_weight"]
    )
    tables["bootstrap_choices"] = own.merge(how_often(sound), "left").fillna(
        {"chosen": 0.0, "weight": 0.0}
    )

    headline = analysis.likelihood.headline
    widths = [
        (table["upper"] - table["lower"]).mean()
        for table in (tables[f"bootstrap_{headline}"], analysis.averaged[headline])
    ]
    findings = [
        f"Repeating the whole selection on {counted(len(sound), 'simulated data set')} gives "
        f"intervals {widths[0] / (widths[1] or np.nan):.2f} times as wide as these. They are the "
        f"ones to publish; see bootstrap_{headline}.csv."
    ]
    best, misfits = analysis.best, np.array([r.misfit for r in sound if r.misfit is not None])
    if len(misfits) and (misfit := best.surfaces.misfit(best.which, best.params)) is not None:
        p, ratio = (1 + (misfits >= misfit).sum()) / (1 + len(misfits)), misfit / misfits.mean()
        fit = {
            "statistic": misfit,
            "expected": misfits.mean(),
            "p": p,
            "c_hat": ratio,
            "replicates": len(misfits),
        }
        tables["bootstrap_fit"] = pd.DataFrame([fit])
        findings.append(
            f"By the bootstrap, the best model's goodness of fit has p = {p:.2g}, and c-hat = "
            f"{ratio:.2f}."
        )
        if p <= _POOR_FIT and not analysis.selection.c_hat:
            cautions.append(
                f"The best model fits poorly (bootstrap p = {p:.2g}). Try other terms, or set "
                f'c_hat = {ratio:.2f} and criterion = "QAIC" under [selection].'
            )
    methods = (
        f" We then repeated the whole selection on {len(sound):,} data sets, each simulated from "
        "an averaged model drawn by its weight, and raised each standard error to the replicates' "
        "root mean square error, raw or studentised, wherever that was larger."
    )
    return Bootstrapped(tables, findings, cautions, methods)
