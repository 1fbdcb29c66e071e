"""The part of the methods paragraph that every kind of study shares."""

from mlsel.errors import counted
from mlsel.formulas.terms import INTERCEPT
from mlsel.formulas.time_forms import FORMS
from mlsel.runs.analysis import Analysis
from mlsel.space.priors import ODDS
from mlsel.space.space import NO_TIME, Space
from mlsel.version import __version__

from .findings import averaging_rule, ranked_by, what_the_score_is
from .wording import joined


def _candidates(space: Space) -> str:
    if space.named:
        return f"The candidates were {joined(space.terms)}. "
    terms = [term for term in space.terms if term.ordered or not term.rate]
    held = {term: space.masks & space.bit(term) != 0 for term in terms}
    always = ["an intercept" if t == INTERCEPT else t for t, own in held.items() if own.all()]
    optional = ["an intercept" if t == INTERCEPT else t for t, own in held.items() if not own.all()]
    text = f"Every model held {joined(always)}. " * bool(always)
    were = "terms were" if optional[1:] else "term was"
    text += f"The candidate {were} {joined(optional)}. " * bool(optional)
    if forms := [FORMS[form] for form in sorted(set(space.forms) - {NO_TIME})]:
        text += f"Time took the form{'s' * (len(forms) > 1)} {joined(forms)}. "
    if space.grouped.any():
        text += f"The areas were grouped in {counted(space.groupings.size, 'way')}. "
    return text


def by_delta_method(analysis: Analysis, covariance: str) -> str:
    rules = analysis.selection
    variance = (
        "the revised estimator of Burnham and Anderson (2004)"
        if rules.variance == "revised"
        else "eq. 4.9 of Burnham and Anderson (2002)"
    )
    interval = (
        "model-averaged tail areas (Turek and Fletcher 2012)"
        if rules.interval == "mata"
        else "the averaged estimate ± 1.96 standard errors"
    )
    c_hat = (
        f" Variances were multiplied by an overdispersion factor of {rules.c_hat:g}."
        if rules.c_hat
        else ""
    )
    combined = f", and were combined with the spread between models by {variance}"
    return (
        f"Variances came from {covariance} by the delta method"
        f"{combined * (len(analysis.ranking.chosen) > 1)}.{c_hat} The 95% intervals are "
        f"{interval}, on the logit scale for probabilities, the log scale for other rates, and "
        "their own scale for differences."
    )


def methods(analysis: Analysis, likelihood: str, estimation: str) -> str:
    rules, ranking = analysis.selection, analysis.ranking
    breaks = ""
    if len(analysis.break_years):
        breaks = " Break years were " + (
            "averaged over" if ranking.prior else "fitted, and counted as parameters"
        )
        if not rules.break_doubt:
            breaks += "; the estimates are conditional on the best."
        elif analysis.sampled:
            breaks += "; the draws moved among them."
        else:
            breaks += "; their uncertainty was added to each model's variance."
    balanced = (
        "a model prior that gave each factor an inclusion probability of 0.5, and shared it among "
        "its formulas, time forms and groupings"
    )
    if (name := ranking.balanced.selection.prior) == "parsimonious":
        balanced += (
            f", with each further term making a model {ODDS[name].term:g} times as likely, and "
            f"each further boundary {ODDS[name].boundary:g} times"
        )
    prior = f" {what_the_score_is(analysis)} Weights came from {balanced}." if ranking.prior else ""
    if not ranking.prior and ranking.size > 1:
        prior = " In the averages, every model had the same prior."
        prior += f" The support for a factor came from {balanced}." * bool(len(analysis.support))
    fitted = f"by maximum {likelihood} with mlsel {__version__}"
    chosen, rule = len(ranking.chosen), averaging_rule(analysis)
    averaging = (
        f"We averaged the estimates of the {chosen:,} models {rule}, with weights renormalised "
        "over them (Burnham and Anderson 2002)."
        if chosen > 1
        else f"Only one model was {rule}, so the estimates are its own."
    )
    search = (
        f"We fitted {ranking.size:,} models {fitted}, and ranked them by {ranked_by(analysis)} "
        f"(n = {ranking.criterion.n:,}).{prior}{breaks} {averaging}"
        if ranking.size > 1
        else f"We fitted that one model {fitted} (n = {ranking.criterion.n:,}).{breaks}"
    )
    candidates = "".join(dict.fromkeys(_candidates(run.space) for run in ranking.pool))
    return f"{candidates}{search}\n{estimation}"
