"""What any selection has to say of itself, in plain sentences made from its numbers."""

from collections import Counter
from collections.abc import Collection

import pandas as pd

from mlsel.errors import counted, listing
from mlsel.fitting.fits import Status, column
from mlsel.inference.intervals import MOSTLY
from mlsel.runs.analysis import Analysis
from mlsel.selection.ranking import MOST_LISTED, Support

from .wording import SOME_SUPPORT, joined, label_columns, percent, support

FAILED = "The fit failed, so there are no findings"
_NOTABLE_BOUNDARY = 0.05


def model_name(row: pd.Series) -> str:
    details = [row["time"] + (f" at {row['breaks']}" if row["breaks"] else ""), row["grouping"]]
    return "; ".join(filter(None, [row["formula"], *details]))


def ranked_by(analysis: Analysis) -> str:
    """With a model prior in it, the ranking is no longer the criterion's."""
    return "score" if analysis.ranking.prior else analysis.selection.criterion


def what_the_score_is(analysis: Analysis) -> str:
    """Empty where the criterion alone ranks the models."""
    if not analysis.ranking.prior:
        return ""
    spaces = [run.space for run in analysis.ranking.pool]
    text = f"A model's score is its {analysis.selection.criterion} less twice its log model prior"
    if any(space.n_breaks.any() for space in spaces):
        text += ", with its likelihood averaged over its break years, which K does not count"
    if any(space.grouped.any() for space in spaces):
        text += "; the prior, and not K, charges for boundaries between areas"
    return f"{text}."


def averaging_rule(analysis: Analysis) -> str:
    rules, name = analysis.ranking.selection, ranked_by(analysis)
    parts = []
    if rules.delta is not None:
        parts.append(f"within {rules.delta:g} {name} units of the best")
    if rules.cumulative_weight:
        kind = "model" if analysis.ranking.prior else name
        parts.append(f"up to a cumulative {kind} weight of {rules.cumulative_weight:g}")
    if rules.best:
        parts.append(f"among the best {rules.best:,} by {name}")
    conditions = _conditions(analysis)
    return joined(parts) + (f", of those {joined(conditions)}" if conditions else "")


def _conditions(analysis: Analysis) -> list[str]:
    rules = analysis.selection
    filters = {
        "with": rules.with_terms,
        "without": rules.without_terms,
        "with time form": rules.time,
        "with grouping": rules.groupings,
    }
    return [f"{words} {', '.join(values)}" for words, values in filters.items() if values]


def what_was_averaged(analysis: Analysis) -> str:
    ranking, chosen = analysis.ranking, analysis.ranking.chosen
    pooled = f" from {len(analysis.runs)} runs" if len(analysis.runs) > 1 else ""
    c_hat = (
        f" Variances were multiplied by c-hat = {ranking.criterion.c_hat:g}."
        if analysis.selection.c_hat
        else ""
    )
    if len(sample := chosen[MOST_LISTED:]):
        return (
            f"All {counted(ranking.size, 'model')} were scored, and no weight was lost "
            f"({averaging_rule(analysis)}; n = {ranking.criterion.n:,}). The best "
            f"{len(chosen) - len(sample):,} were averaged, with {len(sample):,} drawn by weight to "
            f"stand for the rest, which hold {percent(sample['share'].sum())}.{c_hat}"
        )
    return (
        f"Averaged {len(chosen):,} of {counted(ranking.size, 'model')}{pooled} "
        f"({averaging_rule(analysis)}; n = {ranking.criterion.n:,}), with "
        f"{percent(max(chosen['weight'].sum(), 1e-300))} of the weight.{c_hat}"
    )


def failures(analysis: Analysis, most: int = 200) -> Counter[str]:
    """The errors that the first few failed models raised."""
    leaders, found = analysis.ranking.leaders, Counter[str]()
    for run, models in (
        leaders[leaders["status"] == Status.FAILED].head(most).groupby("run")["model"]
    ):
        errors = column(
            analysis.ranking.pool[run].fits.take(models.sort_values().to_numpy()), "error"
        )
        found.update(error or "no start gave a finite likelihood" for error in errors)
    return found


def cautions(analysis: Analysis) -> list[str]:
    """Reasons to distrust the results, the gravest first."""
    found = [
        f"PARTIAL: {analysis.runs[number].folder.path.name} is unfinished. These results cover "
        f"part of the search ({len(stage.chunks) - len(missing)} of {len(stage.chunks)} chunks of "
        f"its {stage.name}), and will change."
        for number, (stage, missing) in analysis.missing.items()
    ]
    found += _about_flags(analysis) + _about_losses(analysis) + _about_screen(analysis)
    return found + list(dict.fromkeys(note for run in analysis.runs for note in run.plan.notes))


def _wholly_blank(table: pd.DataFrame) -> str:
    blank, labels = table["estimate"].isna(), []
    for name in label_columns(table):
        wholly = blank.groupby(table[name], sort=False).all()
        if wholly.any() and not wholly.all():
            labels.append(f"{name} {listing(wholly.index[wholly], 5)}")
    return f" (all of {'; '.join(labels)})" * bool(labels)


def _about_flags(analysis: Analysis) -> list[str]:
    chosen, found = analysis.ranking.chosen, list[str]()
    for name, table in analysis.averaged.items():
        if (
            name in {"survival", analysis.likelihood.headline}
            and (blank := int((table["undetermined"] > MOSTLY).sum()))
            and not found
        ):
            found.append(
                f"The data do not determine {blank:,} of the {len(table):,} rows of the {name} "
                f"table{_wholly_blank(table)}, which are left blank."
            )
    flagged = chosen[chosen["status"] != Status.OK]
    if len(flagged):
        kinds = joined(
            [f"{n:,} {Status(code).text}" for code, n in Counter(flagged["status"]).items()]
        )
        found.append(
            f"Flagged fits ({kinds}) carry {percent(flagged['share'].sum())} of the averaged "
            "weight. Where one does not determine a rate, it borrows the other models' variance; "
            "the column `undetermined` gives that weight for each rate."
        )
    return found


def _about_losses(analysis: Analysis) -> list[str]:
    ranking, found = analysis.ranking, []
    if failed := ranking.statuses[Status.FAILED]:
        cause = "".join(f" ({error})" for error, _ in failures(analysis).most_common(1))
        found.append(f"{counted(failed, 'model')} failed{cause}, and got no weight.")
    if stalled := ranking.statuses[Status.NOT_CONVERGED]:
        found.append(f"{counted(stalled, 'model')} did not converge, and got no weight.")
    if ranking.n_unsettled:
        found.append(
            f"{counted(ranking.n_unsettled, 'break position')} of other models failed or did not "
            "converge, and could not be chosen."
        )
    if ranking.n_undefined:
        found.append(
            f"{ranking.criterion.name} is undefined for {counted(ranking.n_undefined, 'model')}, "
            "since n is not above K + 1. They got no weight."
        )
    return found


def _about_screen(analysis: Analysis) -> list[str]:
    run = analysis.runs[0]
    if (weights := run.screen_weights) is None:
        return []
    dropped = analysis.boundaries[~run.plan.kept_boundaries(weights)].sort_values("screen_weight")
    if dropped.empty or dropped["screen_weight"].iloc[-1] < _NOTABLE_BOUNDARY:
        return []
    left, right, weight, _ = dropped.iloc[-1]
    return [
        f"The screen set aside {counted(len(dropped), 'boundary', 'boundaries')}, among them "
        f"{left} | {right} with {percent(weight)} of its weight. The intervals do not allow for "
        "that choice; raise `keep_boundaries` to test it."
    ]


def restriction(analysis: Analysis) -> list[str]:
    described, whole = analysis.described, analysis.ranking
    if described is whole:
        return []
    return [
        f"This report describes only the {counted(described.size, 'model')} "
        f"{joined(_conditions(analysis))}, of {whole.size:,}. They had "
        f"{percent(max(whole.admitted['weight'].sum(), 1e-300))} of the weight, and the best of "
        f"them is {whole.admitted['delta'].iloc[0]:,.1f} {ranked_by(analysis)} units "
        "behind the best of all. Support is among these alone."
    ]


def _from_even_odds(analysis: Analysis) -> Support:
    return analysis.summed(analysis.described.balanced)


def factors(analysis: Analysis) -> dict[str, float]:
    """The weight of each that could go either way, from even odds beforehand."""
    return _from_even_odds(analysis).factors


def effects(
    analysis: Analysis, covariates: Collection[str] = (), withheld: Collection[str] = ()
) -> list[str]:
    """The support for these factors, and sex, time and place, where it could go either way."""
    shares = {name: own for name, own in factors(analysis).items() if name not in withheld}
    others = any(term.rate for term in analysis.ranking.pool[0].space.terms)
    of = " in survival" * others
    found = [
        f"{support(shares[factor])} for an effect of {factor}{' on survival' * others}."
        for factor in sorted(shares.keys() & set(covariates))
    ]
    if "sex" in shares:
        found.append(f"{support(shares['sex'])} for a difference between the sexes{of}.")
    if "time" in shares:
        detail = _when(analysis) if shares["time"] >= SOME_SUPPORT else ""
        found.append(f"{support(shares['time'])} for a change over time{of}.{detail}")
    if "group" in shares:
        detail = _where(analysis) if shares["group"] >= SOME_SUPPORT else ""
        found.append(f"{support(shares['group'])} for differences between areas{of}.{detail}")
    return found


def _when(analysis: Analysis) -> str:
    forms, detail = _from_even_odds(analysis).time_forms.query("time != 'none'"), ""
    if len(forms) > 1:
        form, weight, _ = forms.sort_values("weight").iloc[-1]
        detail += f" The best supported form is {form} ({percent(weight)})."
    years = analysis.balanced_break_years.sort_values("weight", ascending=False).head(2)
    if len(years := years[years["weight"] > 0.25]):
        # Weights can sum to more than 1 only where models have both breaks.
        word = " and " if years["weight"].sum() > 1 + 1e-6 else " or "
        pairs = sorted(years.to_numpy().tolist()) if word == " and " else years.to_numpy()
        likely = word.join(f"{y:.0f} ({percent(min(w, 0.999))})" for y, w in pairs)
        periods = "new periods" if word == " and " and len(years) > 1 else "it"
        detail += f" If the change was sudden, {periods} most likely began in {likely}."
    return detail


def _where(analysis: Analysis) -> str:
    table = analysis.boundaries.assign(weight=_from_even_odds(analysis).boundaries)
    likely = table.query("weight > 0.5").sort_values("weight", ascending=False).head(5)
    if likely.empty:
        return ""
    screened = any(run.screen for run in analysis.runs)
    places = joined(
        [
            f"between {left} and {right}" + f" ({percent(min(weight, 0.999))})" * (not screened)
            for left, right, _, weight in likely.to_numpy()
        ]
    )
    if not screened:
        return f" The likely boundaries lie {places}."
    return (
        f" The best fitting boundaries lie {places}. A screen picked them from the same data and "
        "set their rivals aside, so their weights overstate them: the true ones may lie elsewhere."
    )
