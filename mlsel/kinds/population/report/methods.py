"""A population's methods paragraph, for the paper's model or with [process]."""

import numpy as np
import pandas as pd

from mlsel.kinds.population.assemble.hunts import LEAST_CV
from mlsel.kinds.population.model.population import first_of
from mlsel.kinds.population.model.process_keys import Gamma
from mlsel.kinds.population.model.reproduction import by_age
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.population.sources.marks import Marks
from mlsel.kinds.population.sources.removals import Kills
from mlsel.kinds.population.sources.series import INDEX_SD
from mlsel.kinds.recapture.samples import model_of
from mlsel.report.wording import joined
from mlsel.runs.analysis import Analysis

from . import fitted_values, harvest

_MOST_SAID = 10
_EFFECTS = {
    "year_sd": "a year effect on survival",
    "local_sd": "each area's own year effect",
    "young_year_sd": "a year effect on the first age class",
    "age_year_sd": "an age-by-year effect",
    "sex_year_sd": "a sex-by-year effect",
    "births_sd": "a year effect on births",
    "curve_sd": "a smooth departure from the formula's age curve",
    "start_sd": "initial age deviations",
}


def _data(analysis: Analysis, data: CarcassCount) -> list[str]:
    sources = [*data.sources, *filter(None, [data.causes, first_of(Kills, data.components)])]
    return [source.described(analysis.study.ledgers) for source in sources]


def _schedule(values: np.ndarray, ages: np.ndarray) -> str:
    """Runs of one value together; a long, varied schedule by its ends and its peak."""
    runs = np.split(np.arange(len(ages)), np.flatnonzero(np.diff(values)) + 1)
    runs = [run for run in runs if values[run[0]]]
    if len(runs) > 8:
        peak = max(runs, key=lambda run: values[run[0]])
        runs = [run for i, run in enumerate(runs) if i in (0, len(runs) - 1) or run is peak]
    return joined(
        [
            f"{values[run[0]]:.3g} at "
            + (
                f"ages {ages[run[0]]:g} to {ages[run[-1]]:g}"
                if len(run) > 1
                else f"age {ages[run[0]]:g}"
            )
            for run in runs
        ]
    )


def _births(data: CarcassCount) -> str:
    keys, said = data.settings.reproduction, []
    for words, given in (
        ("young per female per year", keys.births),
        ("share weaned", keys.weaning),
    ):
        if given is not None:
            ages = np.unique(data.ages)
            values = _schedule(by_age(given, ages, first_age=keys.first_age), ages)
            said.append(f"{words}: {values}" + f", from {given}" * isinstance(given, str))
    process = data.settings.process
    how = "a prior centred on the" if process and process.births_cv else "the"
    kind = keys.kind.replace("_", " ")
    return f"Reproduction was a {kind}, with {how} given rates ({'; '.join(said)}). "


def _prior(prior: Gamma) -> str:
    if prior.sd in (None, prior.mean):
        return f"an exponential prior of mean {prior.mean:g}"
    return f"a gamma prior of mean {prior.mean:g} and SD {prior.sd:g}"


def _posterior(fitted: pd.DataFrame, name: str) -> str:
    said = fitted_values.said(fitted, name).replace(" (", ", ").removesuffix(")")
    return f"fitted as {said}" * bool(said)


def _observation(fitted: pd.DataFrame) -> str:
    """What was fitted beside the process, by its name in process.csv."""
    told = {*_EFFECTS, "year_correlation", fitted_values.BIRTHS}
    names = fitted.dropna(subset="lower").query("source not in @told", local_dict={"told": told})
    said = [f"{name}, {fitted_values.said(fitted, name)}" for name in names["source"][:_MOST_SAID]]
    more = f"; and {len(names) - len(said)} more in the table below" * (len(names) > len(said))
    return (
        "The other fitted SDs, and any rates of recovery or detection, were: "
        f"{'; '.join(said)}{more}. "
    ) * bool(said)


def _formula_prior(data: StateSpace) -> str:
    formula = data.model.survival_formula
    return (
        (
            f"In {'each area' if data.areas[1:] else 'the population'}, the values of the survival "
            f"formula had a normal prior with an SD of {formula.precision**-0.5:.3g}, and their "
            f"changes between years one of {formula.change**-0.5:.3g}. "
        )
        if formula.acts
        else ""
    )


def _process(data: CarcassCount, fitted: pd.DataFrame) -> str:
    process, effects = data.settings.process, []
    assert process
    priors = process.priors
    for name, words in _EFFECTS.items():
        if (given := process.sd(name)) and (name != "local_sd" or len(data.areas) > 1):
            sd = _prior(priors.of_process(name)) if given == "fit" else f"fixed at {given:g}"
            sd = "; ".join(filter(None, [sd, _posterior(fitted, name)]))
            effects.append(f"{words} (SD: {sd})")
    assert isinstance(data, StateSpace)
    if data.model.parameters.shocks[-1]:
        groups = len(data.model.shocked_apart)
        effects.append(
            "demographic stochasticity" + f" in each of {groups} groups of classes" * (groups > 1)
        )
    kind = "an integrated population model (Besbeas et al. 2002), in state-space form"
    kind = kind if len(data.sources) > 1 else "a state-space model"
    text = f"The model was {kind}. Its random effects were {joined(effects)}. " * bool(effects)
    if process.year_sd:
        tails = f"Student's t with {process.freedom:g} degrees of freedom"
        normal = priors.year_correlation
        correlation = (
            f"a Normal({normal.mean:g}, {normal.sd:g}) prior, within ±0.9, on its lag-1 "
            f"correlation ({_posterior(fitted, 'year_correlation')})"
            if process.correlation == "fit"
            else f"a lag-1 correlation of {process.correlation:g}"
        )
        shape = tails if np.isfinite(process.freedom) else "normal"
        text += f"The year effect was {shape}, and had {correlation}. "
    if data.counts and data.counts.sd_names:
        text += f"Each count error that was not given had {_prior(priors.count_sd)}. "
    if any(s.extra and (process.overdispersed or not s.optional_extra) for s in data.sources):
        text += f"The SD of each source's overdispersion had {_prior(priors.overdispersion)}. "
    births = fitted_values.births(fitted, data)
    level = f"had a lognormal prior with a CV of {process.births_cv:g}"
    return (
        f"{text}{_observation(fitted)}The level of births "
        f"{level if process.births_cv else 'was exact'}. "
        f"{births}{' ' * bool(births)}"
        f"{'Each initial population size was estimated. ' * bool(data.n_sizes)}"
        f"{_formula_prior(data)}To score each formula, the effects were integrated "
        "out of a quadratic approximation to the likelihood. A typical year has no year effects. "
    )


def _explanations(data: CarcassCount) -> str:
    settings, text = data.settings, ""
    if data.has_density:
        reference = "its habitat" if settings.population.habitat else "its mean count"
        text += f"Density was the log of an area's true size over {reference}. "
    if settings.fecundity:
        text += "Formulas for the log of births were searched together with those of survival. "
    if settings.causes:
        text += (
            "Each cause's share of the deaths followed a multinomial logit"
            f"{' with year effects' * bool(settings.causes.year_sd)}, and unknown causes were "
            "taken as missing at random. "
        )
    if settings.timing:
        seasons = joined(list(settings.calendar.seasons))
        text += f"The shares of the natural hazard in {seasons} followed a multinomial logit. "
    elif any("day" in source.table and source.table["day"].any() for source in data.sources):
        text += "Between censuses, the natural hazard was taken as even through the year. "
    if settings.estimates:
        text += (
            "An outside estimate of a share or a rate was taken as the binomial or Poisson sample "
            "that has its standard error, and one of abundance or growth as lognormal. "
        )
    if data.given is not None:
        departed = (
            "" if settings.survival.is_known else ", and the formulas were departures from it"
        )
        text += f"Natural survival was given{departed}. "
    for marks in (source for source in data.sources if isinstance(source, Marks)):
        text += f"The {marks.sample.finds} followed {model_of(marks.sample, marks.paths)}. "
    if states := settings.population.states:
        breeders = joined(settings.reproduction.states or ["every state"])
        text += (
            f"Animals had the states {joined(states)}. The young entered {states[0]}, survivors "
            f"changed state by a multinomial logit, and those then in {breeders} bred. "
        )
    if moves := settings.movement:
        whither = (
            "other areas by a multinomial logit" if moves.has_formulas else "neighbouring areas"
        )
        ways = [f"moved to {whither}"] * (moves.rate != 0 and len(data.areas) > 1)
        ways += ["were joined by immigrants"] * bool(moves.immigration)
        text += f"Each year's survivors {joined(ways)}, and then bred. "
    return text


def estimation(analysis: Analysis, reached: int) -> str:
    """Of averages that come from draws, whose chains could reach so many models."""
    assert analysis.sampled
    posterior, process = analysis.sampled.posterior, getattr(analysis.settings, "process", None)
    averaged, criterion = len(analysis.ranking.chosen), analysis.selection.criterion
    mixing = (
        f" The chains jumped among {f'{reached:,} of ' * (reached < averaged)}those models"
        + ", a weighted sample that stood for them all" * (reached < averaged)
        + f". So the draws are each model's posterior, mixed by weights that are based on "
        f"{criterion}. Those weights are not posterior probabilities."
    ) * (averaged > 1)
    judged = "did not meet" if analysis.sampled.faults else "met"
    return (
        f"Estimates and standard errors are the means and SDs of {len(posterior.params):,} "
        f"posterior draws, from {posterior.chains} chains of Hamiltonian Monte Carlo (Neal 2011; "
        f"seed {process and process.seed}), and the 95% intervals are their quantiles.{mixing} "
        "We computed the rank-normalised split R-hat and the bulk and tail effective sample sizes "
        f"of Vehtari et al. (2021). The chains {judged} mlsel's own limits for convergence, which "
        "include an R-hat of at most 1.05. Any contributions to realised growth come from a "
        "transient life table response experiment on the draws (Koons et al. 2016)."
    )


def _biases(data: CarcassCount) -> list[str]:
    sampling = data.carcasses and data.carcasses.sampling
    allowed = {
        "a given relative recovery of carcasses by age": sampling
        and (sampling.recovery != 1).any(),
        "a fitted relative recovery of carcasses by age": sampling and sampling.names,
        "a given error in ageing": sampling and not sampling.exact_ages,
        "a given detection rate in the counts": data.counts
        and (data.counts.detection != 1)[:, data.counts.doubt != INDEX_SD].any(),
    }
    return [what for what, used in allowed.items() if used]


def methods(analysis: Analysis, data: CarcassCount, fitted: pd.DataFrame | None) -> str:
    """``fitted`` is the table of process.csv, if there is one. Each line is a paragraph."""
    settings, search = data.settings, analysis.runs[0].plan.search
    population = settings.population
    text = (
        f"We estimated annual {'apparent ' * data.survival_is_apparent}survival from "
        f"{joined(_data(analysis, data))}, through a "
        f"{'female-only' if settings.females_only else 'two-sex'} "
        f"projection of age classes {population.ages[0]} to {population.ages[1]} (the last "
        f"{population.last_age}) from {population.years[0]} to {population.years[1]}, after "
        f"Tinker et al. (2006). {_births(data)}"
    )
    start = "an estimated size" if population.initial == "estimated" else "the first census"
    text += (
        f"\n{_process(data, fitted)}\n{_explanations(data)}"
        if fitted is not None
        else "The projection had no process variation, and began at the stable age distribution"
        f"{f', scaled to {start}' * bool(data.counts)}. "
    )
    text += f"Survival was modelled on the {settings.survival.link.replace('_', ' ')} scale. "
    text += harvest.methods(data, LEAST_CV) if isinstance(data, StateSpace) else ""
    if settings.min_age > population.ages[0]:
        text += f"Carcasses that might be younger than {settings.min_age} were not used. "
    if biases := _biases(data):
        text += f"The likelihood allowed for {joined(biases)}. "
    if search.screen:
        text += (
            f"We screened {search.screen.size:,} groupings of the {len(data.areas)} areas with "
            f"the fullest model, and kept the best {search.keep_boundaries} boundaries. "
        )
    weights = "the stable age distribution"
    if settings.process:
        weights = f"the animals present or, in a typical year, by {weights}"
    return text + (
        f"Stage survival is the mean over a stage's ages, weighted by {weights}. The growth rate "
        "is the dominant eigenvalue of the year's projection matrix (Caswell 2001).\n"
    )
