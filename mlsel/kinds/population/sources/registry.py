"""Every source of the state-space model's likelihood. A new one needs a field and a line here."""

from typing import Any, NamedTuple

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes

from .age_samples import AgeSamples, observe_ages
from .births import Broods, observe_births
from .causes import Diagnoses, observe_causes
from .censuses import Censuses, observe_counts
from .fates import Exposures, observe_fates
from .growth import Estimate, observe_growth
from .marks import Cohorts, observe_marks
from .totals import Finds, observe_totals


class Observed(NamedTuple):
    """By the name of each source. One that a study lacks is empty, so one kernel serves all."""

    carcasses: AgeSamples = AgeSamples()
    standing_ages: AgeSamples = AgeSamples()
    removals: AgeSamples = AgeSamples()
    counts: Censuses = Censuses()
    growth: Estimate = Estimate()
    totals: Finds = Finds()
    fates: Exposures = Exposures()
    removed_fates: Exposures = Exposures()
    births: Broods = Broods()
    recaptures: Cohorts = Cohorts()
    recoveries: Cohorts = Cohorts()
    causes: Diagnoses = Diagnoses()


@kernel
def observe(data: Any, model: Any, g: int, t: int) -> Lanes:
    """The log-likelihood of an area's census t and of the year after. It adds to their bars."""
    return (
        observe_ages(data.carcasses, model, g, t)
        + observe_ages(data.standing_ages, model, g, t)
        + observe_ages(data.removals, model, g, t)
        + observe_counts(data.counts, model, g, t)
        + observe_growth(data.growth, model, g, t)
        + observe_totals(data.totals, model, g, t)
        + observe_fates(data.fates, model, g, t)
        + observe_fates(data.removed_fates, model, g, t)
        + observe_causes(data.causes, model, g, t)
        + observe_marks(data.recaptures, model, g, t)
        + observe_marks(data.recoveries, model, g, t)
        + observe_births(data.births, model, g, t)
    )
