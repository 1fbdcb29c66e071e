"""The carcass-and-count likelihood, slowly and literally: dense matrices, SciPy's distributions.

It shares no code with the kernel. It reads only a study's settings and cleaned tables.
"""

import itertools
import re

import numpy as np
from scipy import optimize, special, stats

LINKS = {
    "logit": special.expit,
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
    "log_hazard": lambda x: np.exp(-np.exp(x)),
}


def calculate(text, **variables):
    return eval(text.replace("^", "**"), {"I": lambda x: x, "log": np.log}, variables) * 1.0


class Twin:
    def __init__(self, study):
        self.keys, self.tables = study.settings, study.tables
        self.population = population = self.keys.population
        self.ages = np.arange(population.ages[0], population.ages[1] + 1.0)
        self.years, self.areas = range(*population.years), population.areas or ("all",)
        births = self.schedule(self.keys.reproduction.births)
        births = np.where(self.ages >= self.keys.reproduction.first_age, births, 0)
        self.early, self.late = 0 * births, births
        if self.keys.reproduction.kind == "birth_flow":
            weaning = np.where(births > 0, self.schedule(self.keys.reproduction.weaning), 1)
            months = [weaning ** (0.32 * np.log((m - 0.5) / 6) + 1) for m in range(1, 7)]
            self.early, self.late = births / 2 * weaning, births / 2 * np.mean(months, axis=0)

    def schedule(self, given):
        values = calculate(given, age=self.ages) if isinstance(given, str) else given
        return np.broadcast_to(values, self.ages.shape).astype(float)

    def design(self, formula, time=None, breaks=(), grouping=None):
        """Each column, (areas, years, sexes, ages), by its name."""
        area, year, sex, age = np.meshgrid(
            range(len(self.areas)), self.years, [0, 1], self.ages, indexing="ij"
        )
        t, period = year - self.years[0] + 1, sum(year >= start for start in breaks)
        powers = [("time", t), ("time^2", t**2), ("time^3", t**3)]
        periods = [(f"time[period {i + 2}]", period == i + 1) for i in range(len(breaks))]
        forms = {"linear": powers[:1], "quadratic": powers[:2], "cubic": powers}
        forms["annual"] = [(f"time[{y}]", year == y) for y in self.years[1:]]
        letters = np.array(list(grouping or "A" * len(self.areas)))[area]
        special_factors = {
            "time": forms.get(time, periods),
            "group": [(f"group[{g}]", letters == g) for g in np.unique(letters)[1:]],
        }
        variables = {"age": age, "sex": sex}
        if (covariates := self.tables.get("covariates")) is not None:
            for name, values in covariates.set_index(["area", "year"]).items():
                look_up = np.vectorize(lambda a, y, values=values: values[self.areas[a], y])
                variables[name] = look_up(area, year)
        terms = re.split(r" \+ (?![^(]*\))", formula)
        columns = {} if terms[0] == "0" else {"(Intercept)": np.ones(age.shape)}
        for term in (term for term in terms if term not in "01"):
            factors = [
                special_factors[f] if f in special_factors else [(f, calculate(f, **variables))]
                for f in term.split(":")
            ]
            for parts in itertools.product(*factors):
                names, values = zip(*parts, strict=True)
                columns[":".join(names)] = np.prod(values, axis=0)
        return columns

    def matrix(self, survival):
        size = len(self.ages)
        matrix = np.zeros((2 * size, 2 * size))
        for sex, x in itertools.product(range(2), range(size)):
            early = self.early[x] * survival[0, x] ** 0.75 * survival[sex, 0] ** 0.25
            matrix[sex * size, x] += (early + self.late[x] * survival[0, x]) / 2
            if x + 1 < size or self.population.last_age == "open":
                matrix[sex * size + min(x + 1, size - 1), sex * size + x] += survival[sex, x]
        return matrix

    def eigen(self, survival):
        values, vectors = np.linalg.eig(self.matrix(survival))
        dominant = np.argmax(values.real)
        vector = vectors[:, dominant].real
        return values[dominant].real, (vector / vector.sum()).reshape(2, -1)

    def project(self, survival):
        """One area's deaths by year, and its counts by census, from a first census of 1."""
        growth, alive = self.eigen(survival[0])
        totals, pups, deaths = [1.0], [(self.late * survival[0, 0]) @ alive[0] / growth], []
        for rates in survival:
            deaths.append(alive * (1 - rates))
            if self.population.last_age == "closed":
                deaths[-1][:, -1] = alive[:, -1]
            pups.append((self.late * rates[0]) @ alive[0])
            alive = (self.matrix(rates) @ alive.ravel()).reshape(2, -1)
            totals.append(alive.sum())
        totals, pups = np.array(totals), np.array(pups)
        return np.array(deaths), {"total": totals, "pups": pups, "independents": totals - pups}

    def survival(self, design, params):
        predictor = sum(params[name] * column for name, column in design.items())
        return LINKS[self.keys.survival.link](predictor)

    def loglik(self, design, params):
        """``params`` is a dict, by name."""
        survival = self.survival(design, params)
        deaths, counts = zip(*map(self.project, survival), strict=True)
        total = self.carcasses(deaths, params) if self.keys.carcasses else 0.0
        total += self.counts(counts, params) if self.keys.counts else 0.0
        if known := self.population.growth:
            total += stats.norm.logpdf(known.estimate, self.eigen(survival[0, 0])[0], known.se)
        return total

    def carcasses(self, deaths, params):
        keys, total = self.keys.carcasses, 0.0
        recovery = self.schedule(1.0 if keys.recovery is None else keys.recovery)
        for low, high in keys.fit_recovery:
            within = (self.ages >= low) & (self.ages <= high)
            recovery[within] = np.exp(params[f"log recovery[{low}-{high}]"])
        ageing = np.array(keys.ageing_error or np.eye(len(self.ages)))
        sexes = {"F": [0], "M": [1], "U": [0, 1]}
        samples = ["area", "year"] + ["sex"] * (not keys.use_sex_ratio)
        for (area, year, *sex), rows in self.tables["carcasses"].groupby(samples):
            found = (deaths[self.areas.index(area)][year - self.years[0]] * recovery) @ ageing
            whole = found[sexes[sex[0] if sex else "U"]][:, self.ages >= (keys.min_age or 0)].sum()
            chances = [
                found[sexes[row.sex]][
                    :, (self.ages >= row.youngest) & (self.ages <= row.oldest)
                ].sum()
                / whole
                for row in rows.itertuples()
            ]
            # Records may overlap, so their chances need not sum to 1.
            n, covered = rows["n"].sum(), sum(chances)
            total += stats.multinomial.logpmf(rows["n"].to_numpy(), n, np.divide(chances, covered))
            total += n * np.log(covered)
        return total

    def counts(self, projected, params):
        keys, table, first = self.keys.counts, self.tables["counts"], self.years[0]
        sizes = {}
        for area in self.areas:
            if self.population.initial == "estimated":
                sizes[area] = np.exp(params[f"log size[{area}]"])
            else:
                census = table[(table["area"] == area) & (table["year"] == first)]
                seen = dict(zip(census["measure"], census["count"], strict=True))
                sizes[area] = (seen.get("total") or sum(seen.values())) / keys.detection
        if self.population.initial == "observed":
            table = table[table["year"] > first]
        total = 0.0
        for measure, rows in table.sort_values(["area", "year"]).groupby("measure"):
            expected = [
                projected[self.areas.index(area)][measure][year - first] * sizes[area]
                for area, year in zip(rows["area"], rows["year"], strict=True)
            ]

            def at(rho, rows=rows, expected=expected):
                return self.column(rows, np.multiply(expected, keys.detection), rho)

            if keys.autocorrelated:
                near = max(np.linspace(0, 1, 21), key=at)
                bounds = max(near - 0.05, 0), min(near + 0.05, 1)
                found = optimize.minimize_scalar(
                    lambda rho: -at(rho), bounds=bounds, options={"xatol": 1e-9}
                )
                total += max(-found.fun, at(near))
            else:
                total += at(0.0)
        return total

    def column(self, rows, expected, rho):
        area, year, observed, se = (rows[n].to_numpy() for n in ("area", "year", "count", "se"))
        lognormal = self.keys.counts.errors == "lognormal"
        residual = np.log(observed / expected) if lognormal else observed - expected
        carried = np.zeros(len(rows))
        for i in range(1, len(rows)):
            if area[i] == area[i - 1]:
                carried[i] = rho ** (year[i] - year[i - 1]) * residual[i - 1]
        if np.isnan(se).all():
            sd = np.sqrt(np.mean((residual - carried) ** 2))
        else:
            sd = np.sqrt(np.log(1 + (se / observed) ** 2)) if lognormal else se
        if lognormal:
            return stats.lognorm.logpdf(observed, sd, scale=expected * np.exp(carried)).sum()
        return stats.norm.logpdf(observed, expected + carried, sd).sum()
