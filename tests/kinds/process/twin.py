"""The state-space model, slowly and literally: loops, an eigensolver and SciPy's distributions.

It shares no code with the compiled density. It takes each effect as it is, and each census's size.
"""

from itertools import product

import numpy as np
from scipy import linalg, optimize, special, stats

from tests.twin import Twin

RATES = {
    "logit": special.expit,
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
    "log_hazard": lambda x: np.exp(-np.exp(x)),
}
PRIOR_MEANS = {"curve_sd": 0.2, "start_sd": 0.4}


def negative_binomial(count, mean, sd):
    return stats.nbinom.logpmf(count, sd**-2, 1 / (1 + mean * sd**2))


class ProcessTwin(Twin):
    @property
    def sex_ratio(self):
        return np.array([0.5, 0.5] if "M" in self.keys.population.sexes else [0.5, 0])

    def cells(self, sex, youngest, oldest):
        oldest = self.ages[-1] if oldest < 0 else oldest
        return np.outer([sex in "FU", sex in "MU"], (self.ages >= youngest) & (self.ages <= oldest))

    def place(self, row):
        return self.areas.index(row.area), row.year - self.years[0]

    def cosines(self, weights, root=True):
        z = (self.ages - self.ages[0]) / (self.ages[-1] - self.ages[0])
        z = np.sqrt(z) if root else z
        return sum(w * np.cos(np.pi * j * z) / j for j, w in enumerate(weights, 1))

    def leslie(self, s, births):
        n = len(self.ages)
        matrix = np.zeros((2, n, 2, n))
        for sex in (0, 1):
            young = self.late * s[0] + self.early * s[0] ** 0.75 * s[sex, 0] ** 0.25
            matrix[sex, 0, 0] = births * young * self.sex_ratio[sex]
            matrix[sex, range(1, n), sex, range(n - 1)] = s[sex, :-1]
            matrix[sex, -1, sex, -1] = s[sex, -1] * (self.keys.population.last_age == "open")
        return matrix.reshape(2 * n, 2 * n)

    def taken(self, alive, g, t, x):
        rows = [row for row in self.tables["removals"].itertuples() if self.place(row) == (g, t)]
        u, first = x["selectivity"], self.ages == self.ages[0]
        common, apart = u[0] * first + self.cosines(u[1:7]), u[7] * first + self.cosines(u[8:])
        aged = self.tables["removals"].query("youngest >= 0")
        exposed = (self.ages >= aged["youngest"].min()) & (self.ages <= aged["oldest"].max())
        selectivity = np.exp([common - apart / 2, common + apart / 2]) * exposed
        shares, taken = (alive * selectivity).sum(axis=1) / (alive * selectivity).sum(), 0 * alive
        for sex, name in enumerate("FM"):
            number = sum(row.n * {name: 1, "U": shares[sex]}.get(row.sex, 0) for row in rows)
            number /= (1 + (number / (alive[sex] @ exposed) / 0.995) ** 16) ** (1 / 16)

            def by_age(odds, sex=sex):
                return alive[sex] * odds * selectivity[sex] / (1 + odds * selectivity[sex])

            odds = optimize.brentq(
                lambda odds, n=number: by_age(odds).sum() - n, 0, 1e9, xtol=1e-15
            )
            taken[sex] = by_age(odds)
        return taken

    def rates(self, x, g, t, size, effects):
        """Survival, the multiple of births, and the causes' shares."""
        crowding = np.log(size / x["reference"][g])
        others = {
            name: own[g, t] + slope[g] * crowding for name, (own, slope) in x["others"].items()
        }
        predictor = x["formula"][g, t] + self.cosines(x["curve"]) + others.get("density", [0])[0]
        predictor = predictor + effects * (
            x["year"][t]
            + x["local"][g, t]
            + x["young_year"][t] * (self.ages == self.ages[0])
            + self.cosines(x["age_year"][3 * t : 3 * t + 3])
            + x["sex_year"][t] * (np.array([[0], [1]]) - 0.5)
        )
        births = x["births_level"] + effects * x["births_year"][t] + 0 * self.ages
        if "fecundity" in others:
            births = births + others["fecundity"][0, 0]
        shares = None
        if "causes" in others:
            logits = others["causes"] + x["cause_year"].reshape(len(self.years), -1, 1, 1)[t]
            shares = special.softmax(np.tensordot(linalg.helmert(len(logits) + 1).T, logits, 1), 0)
        return RATES[self.keys.link](predictor), np.exp(births), shares

    def start(self, x, g):
        survival, births, _ = self.rates(x, g, 0, x["usual size"][g], 0)
        matrix = self.leslie(survival, births)
        self.growth = np.linalg.eigvals(matrix).real.max()
        # Not eig's vectors: its balancing spoils them where a survival is all but 0.
        null = np.linalg.svd(matrix - self.growth * np.eye(len(matrix)))[2][-1]
        now = np.abs(null).reshape(2, -1) * np.exp(self.cosines(x["start"], root=False))
        self.alive[g, 0] = now = now / now.sum() * np.exp(x["log size"][g, 0])
        self.pups[g, 0] = now[0] @ (self.late * survival[0] * births) / self.growth
        return stats.norm.logpdf(x["log size"][g, 0], np.log(x["usual size"][g]), 10)

    def destinations(self, x):
        """(from, to, sex, age) the chance that a survivor goes there. Areas lie in a row."""
        areas, keys = np.arange(len(self.areas)), self.keys.movement
        chances = np.zeros((len(areas), len(areas), 2, len(self.ages)))
        if keys and len(areas) > 1:
            relative = np.array(
                [self.schedule(keys.relative.female), self.schedule(keys.relative.male)]
            )
            most = 1 / (min(len(areas) - 1, 2) * relative.max())
            rate = most * special.expit(special.logit(0.03 / most) + x["movement"][0])
            chances[np.abs(areas[:, None] - areas) == 1] = rate * relative
        chances[areas, areas] = 1 - chances.sum(axis=1)
        return chances

    def immigrants(self, x, g, t):
        if not (self.keys.movement and self.keys.movement.immigration):
            return np.zeros((2, len(self.ages)))
        steady = RATES[self.keys.link](x["steady"])
        ages = steady**self.ages * (self.late > 0)
        ages[-1] /= 1 - steady * (self.keys.population.last_age == "open")
        rate = 0.05 * np.exp(x["immigration"][0] + x["immigration_year"][t])
        return rate * self.alive[g, t].sum() * np.array([ages, ages]) / ages.sum() / 2

    def live(self, x):
        """The log density of the sizes."""
        shape, stays = x["formula"].shape, self.keys.population.last_age == "open"
        self.survival, self.dead, self.removed = np.zeros((3, *shape))
        self.alive, self.pups = np.zeros((shape[0], shape[1] + 1, *shape[2:])), 0 * x["log size"]
        self.births, self.shares = np.zeros((*shape[:2], shape[3])), {}
        density, counted = sum(self.start(x, g) for g in range(shape[0])), np.ones(shape[3])
        counted[-1] = stays
        for t in range(shape[1]):
            for g, now in enumerate(self.alive[:, t]):
                rates = self.rates(x, g, t, now.sum(), 1)
                self.survival[g, t], self.births[g, t], self.shares[g, t] = rates
                if "removals" in self.tables:
                    self.removed[g, t] = self.taken(now, g, t, x)
            present, s = self.alive[:, t] - self.removed[:, t], self.survival[:, t]
            self.dead[:, t] = present * (1 - s * counted)
            for g, chances in enumerate(np.swapaxes(self.destinations(x), 0, 1) * s):
                arrivals = self.immigrants(x, g, t)
                lived, now = (present * chances).sum(axis=0) + arrivals, np.zeros(shape[2:])
                pups = lived[0] @ (self.late * self.births[g, t])
                weaned = present[g, 0] @ (self.early * self.births[g, t] * s[g, 0] ** 0.75)
                now[:, 0] = (pups + weaned * s[g, :, 0] ** 0.25) * self.sex_ratio
                now[:, 1:] = lived[:, :-1]
                now[:, -1] += lived[:, -1] * stays
                variance = ((present * chances * (1 - chances)).sum(axis=0) + arrivals) @ counted
                sd = np.sqrt(np.log1p((variance.sum() + now[:, 0].sum()) / now.sum() ** 2))
                density += stats.norm.logpdf(x["log size"][g, t + 1], np.log(now.sum()), sd)
                scale = np.exp(x["log size"][g, t + 1]) / now.sum()
                self.alive[g, t + 1], self.pups[g, t + 1] = now * scale, pups * scale
        return density

    def causes(self):
        density, names = 0, sorted(set(self.tables["causes"]["cause"]))
        for row in self.tables["causes"].itertuples():
            dead = self.dead[self.place(row)] * self.cells(row.sex, row.youngest, row.oldest)
            share = np.average(self.shares[self.place(row)][names.index(row.cause)], weights=dead)
            density += row.n * np.log(share)
        return density

    def ages_of(self, name, animals, sd):
        """Each sample's Dirichlet-multinomial, summed over every age that a record could be."""
        keys, table, density = getattr(self.keys, name), self.tables[name].query("youngest >= 0"), 0
        together, ageing = (
            getattr(keys, "use_sex_ratio", False),
            getattr(keys, "ageing_error", None),
        )
        for _, sample in table.groupby(["area", "year"] + ["sex"] * (not together)):
            rows = list(sample.itertuples())
            found = animals[self.place(rows[0])] @ np.array(ageing or np.eye(len(self.ages)))
            found *= self.cells(
                "U" if together else rows[0].sex, getattr(keys, "min_age", 0) or 0, -1
            )
            alpha = (found / found.sum()).ravel() / sd**2
            choices = [
                np.flatnonzero(self.cells(row.sex, row.youngest, row.oldest).ravel() * alpha)
                for row in rows
                for _ in range(row.n)
            ]
            tallies = np.array(
                [np.bincount(own, minlength=alpha.size) for own in product(*choices)]
            )
            each = special.poch(alpha, tallies) * sd ** (2 * tallies)
            urns = each.prod(axis=1) / (1 + sd**2 * np.arange(len(choices))).prod()
            density += np.log(urns.sum())
        return density

    def marks(self, name, rate, x):
        """Each fate's chance, from a matrix of the classes that an unfound animal goes through."""
        values, dead, density = x["others"][rate][0], name == "recoveries", 0
        stays, ageing = self.keys.population.last_age == "open", np.eye(len(self.ages), k=1)
        ageing[-1, -1] = stays
        for row in self.tables[name].query(f"year <= {self.years[-1]}").itertuples():
            (g, first), chances = self.place(row), {}
            unfound = self.alive[g, first] * self.cells(row.sex, row.youngest, row.oldest)
            unfound /= unfound.sum()
            for t in range(first, len(self.years)):
                year = self.years[t] + (not dead)
                p = special.expit(values[g, t, 0] + x[f"{rate} year"][t])
                p = p * (year not in getattr(self.keys, name).no_search)
                lived = unfound * self.survival[g, t] * ageing.sum(axis=1)
                chances[year] = (((unfound - lived) if dead else lived @ ageing) * p).sum()
                unfound = lived @ ageing * (1 if dead else 1 - p)
            density += row.n * np.log(chances.get(row.next_year, 1 - sum(chances.values())))
        return density

    def counts(self, x, sds):
        density, doubt = 0, self.keys.counts.detection
        if fitted := hasattr(doubt, "se"):
            spread = np.sqrt(np.log1p((doubt.se / doubt.estimate) ** 2))
            density += stats.norm.logpdf(x["counts"], 0, spread).sum()
        series = sorted(set(self.tables["counts"]["measure"]), key=lambda name: name != "total")
        for row in self.tables["counts"].itertuples():
            total, pups = self.alive[self.place(row)].sum(), self.pups[self.place(row)]
            means = {"total": total, "pups": pups, "independents": total - pups}
            means["females aged 2 to 4"] = self.alive[self.place(row)][0, 1:4].sum()
            mean = means[row.measure]
            mean *= (
                doubt.estimate * np.exp(x["counts"][series.index(row.measure)]) if fitted else doubt
            )
            sd = sds.get(f"{row.measure} counts") or np.sqrt(np.log1p((row.se / row.count) ** 2))
            if row.measure == "pups":
                density += negative_binomial(row.count, mean, sd)
            else:
                density += stats.lognorm.logpdf(row.count, sd, scale=mean)
        return density

    def totals(self, by_age, logits, sd):
        found = self.tables["carcasses"].groupby(["area", "year"])["n"].sum()
        effort, recovery = self.tables["effort"].query("effort > 0"), special.expit(logits)
        kept = np.array(self.keys.carcasses.ageing_error) @ (self.ages >= self.keys.min_age)
        density = (stats.beta.logpdf(recovery, 1, 1) + np.log(recovery * (1 - recovery))).sum()
        density -= (np.log(recovery * by_age[1]).clip(0) ** 2).sum() / 0.05**2 / 2
        for row in effort.itertuples():
            g, t = self.place(row)
            mean = (self.dead[g, t] * by_age * kept).sum() * recovery[g]
            mean *= row.effort / effort["effort"].mean()
            density += negative_binomial(found.get((row.area, row.year), 0), mean, sd)
        return density + stats.norm.logpdf(logits, 0, 100).sum()

    def fates(self, sd, removal=False):
        density = 0
        for row in self.tables["fates"].itertuples():
            g, t = self.place(row)
            weights = self.alive[g, t] * self.cells(row.sex, row.youngest, row.oldest)
            taken, survival = getattr(row, "removed", 0), self.survival[g, t]
            deaths, at_risk = (taken, row.at_risk) if removal else (row.deaths, row.at_risk - taken)
            if removal:
                survival = 1 - self.removed[g, t] / self.alive[g, t]
            risk = 1 - np.average(survival ** (1 / row.per_year), weights=weights)
            if risk > 1e-12:
                size = (1 - risk) / (risk * sd**2)
                density += stats.betabinom.logpmf(deaths, at_risk, risk * size, (1 - risk) * size)
        return density

    def young(self, sd):
        given, density = self.keys.reproduction, 0
        schedule = self.schedule(given.births) * (self.ages >= given.first_age)
        for row in self.tables["births"].itertuples():
            g = self.areas.index(row.area) if row.area else 0
            years = range(len(self.years)) if row.year < 0 else [row.year - self.years[0]]
            youngest = given.first_age if row.youngest < 0 else row.youngest
            mothers = self.cells("F", youngest, row.oldest)[0]
            rates = [
                np.average(self.births[g, t] * schedule, weights=self.alive[g, t, 0] * mothers)
                for t in years
            ]
            density += negative_binomial(row.young, row.females * np.mean(rates), sd)
        return density

    def priors(self, x, sds):
        rho, tails, formula = x["year_correlation"], x["tails"], x["formula"]
        lags = np.abs(np.subtract.outer(*[np.arange(len(tails))] * 2))
        covariance = sds["year_sd"] ** 2 * np.sqrt(np.outer(tails, tails)) * rho**lags
        density = stats.multivariate_normal.logpdf(x["year"], cov=covariance)
        density += stats.invgamma.logpdf(tails, 2, scale=2).sum() + stats.norm.logpdf(rho, 0, 0.4)
        for block in (
            "local",
            "young_year",
            "age_year",
            "sex_year",
            "curve",
            "start",
            "cause_year",
        ):
            if sd := sds.get(f"{block}_sd"):
                density += stats.norm.logpdf(x[block], 0, sd).sum()
        density += stats.norm.logpdf(x["births_year"], 0, sds["births_sd"]).sum()
        level_sd = np.sqrt(np.log1p(self.keys.process.births_cv**2))
        density += stats.norm.logpdf(x["births_level"], 0, level_sd)
        density += stats.norm.logpdf(x["selectivity"], 0, 2).sum()
        density += sum(stats.expon.logpdf(sd, 0, PRIOR_MEANS.get(k, 0.3)) for k, sd in sds.items())
        share = len(formula) ** 0.5
        density += stats.norm.logpdf(x["immigration_year"], 0, sds.get("immigration_sd", 1)).sum()
        density += stats.norm.logpdf([*x["movement"], *x["immigration"]], 0, 1.5).sum()
        for name, (values, slopes) in x["others"].items():
            of_values, of_slopes = 1 if name == "fecundity" else 3, x["slope SDs"][name]
            squares = np.mean(values**2) / of_values**2 + np.mean(slopes**2) / of_slopes**2
            density -= squares * slopes.shape[1] * share / 2
        density -= np.mean((formula - x["steady"]) ** 2) * share / 2**2 / 2
        return (
            density - (np.diff(formula, axis=1) ** 2).mean(axis=(0, 2, 3)).sum() * share / 2**2 / 2
        )

    def log_density(self, x, sds):
        """Up to a constant."""
        density, tables = self.priors(x, sds) + self.live(x) + self.counts(x, sds), self.tables
        if "carcasses" in tables:
            by_age = np.where(self.ages == 2, np.exp(x["carcasses"]), 1.1 - self.ages / 10)
            density += self.ages_of("carcasses", self.dead * by_age, sds["carcass ages"])
            density += self.totals(by_age, x["totals"], sds["carcass totals"])
            density += stats.norm.logpdf(x["carcasses"], 0, 2)
        if "standing_ages" in tables:
            by_age = np.where(self.ages <= 2, np.exp(x["standing_ages"]), self.ages**0.3)
            density += self.ages_of("standing_ages", self.alive * by_age, sds["standing ages"])
            density += stats.norm.logpdf(x["standing_ages"], 0, 2)
        if "removals" in tables:
            density += self.ages_of("removals", self.removed, sds["removal ages"])
        if "fates" in tables:
            density += self.fates(sds["fates"])
        if "removed fates" in sds:
            density += self.fates(sds["removed fates"], removal=True)
        if "causes" in tables:
            density += self.causes()
        for name, rate in (("recaptures", "detection"), ("recoveries", "reporting")):
            if name in tables:
                density += self.marks(name, rate, x)
                density += stats.norm.logpdf(x[f"{rate} year"], 0, sds[f"{rate}_year_sd"]).sum()
        if "births" in tables:
            density += self.young(sds["young counted"])
        if growth := self.keys.population.growth:
            density += stats.norm.logpdf(growth.estimate, self.growth, growth.se)
        return float(np.sum(density))
