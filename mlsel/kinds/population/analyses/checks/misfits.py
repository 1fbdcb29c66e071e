"""The gross misses of a fitted path, any of which leaves no finding to report."""

from mlsel.kinds.population.analyses.checks import ages, counts, course
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.paper.likelihood import CarcassCount


def misfits(data: CarcassCount, path: Trajectory) -> bool:
    checks = [course.persistence(data, path)]
    if data.counts:
        by_measure = counts.forecasts(data.counts, path).groupby("measure")
        checks += [counts.against_fit(data.counts, rows) for _, rows in by_measure]
    if data.carcasses:
        checks.append(ages.against_fit(data.carcasses, path))
    if data.growth:
        checks.append(course.against_growth(data.growth, path))
    return any(check.fatal for check in checks)
