"""The tables and figures of Tinker et al. (2006), for the user's own study."""

from dataclasses import replace
from functools import cached_property, partial

import pandas as pd

from mlsel.kinds.population.analyses import retrospective, updates
from mlsel.kinds.population.analyses.changes import Changes
from mlsel.kinds.population.analyses.covariates import covariate_effects
from mlsel.kinds.population.analyses.results import Results
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.readers.series import in_words
from mlsel.report.checks import Check
from mlsel.report.findings import factors
from mlsel.report.presenter import Answer, Listing, Plot, Presenter, Section
from mlsel.report.wording import joined

from . import sentences
from .headlines import Headlines
from .methods import methods
from .sections import Sections, hindcast_plot


class CarcassPresenter(Presenter):
    @cached_property
    def results(self) -> Results:
        return Results(self.analysis, self.averaged)

    @property
    def data(self) -> CarcassCount:
        return self.results.data

    @property
    def changes(self) -> Changes:
        return Changes(self.data, self.averaged, self.results.typical)

    def own_checks(self) -> list[Check]:
        return self.results.checks()

    def own_tables(self) -> dict[str, pd.DataFrame]:
        return self.results.tables()

    @property
    def title(self) -> str:
        what = "Survival and abundance" if self.lead_figure else "Survival and population growth"
        years = self.data.years
        return self.analysis.settings.title or f"{what}, {years.start} to {years.stop}"

    def premises(self) -> list[str]:
        return [sentences.ASSUMED]

    @cached_property
    def withheld(self) -> set[str]:
        baseless = sentences.time_is_baseless(
            self.analysis, self.data, self.results.unfixed_weight()
        )
        return {"time"} if baseless else set()

    def own_findings(self) -> list[str]:
        return sentences.findings(self.analysis, self.changes, "time" in self.withheld)

    def headline_sources(self) -> Headlines:
        support = {
            k: weight for k, weight in factors(self.analysis).items() if k not in self.withheld
        }
        return Headlines(
            self.changes, support, covariate_effects(self.analysis, self.data, support)
        )

    def own_headlines(self) -> list[str]:
        return self.headline_sources().sentences()

    def own_cautions(self) -> list[str]:
        return self.results.cautions()

    def methods(self) -> str:
        return in_words(self.model_methods()) + super().methods()

    def model_methods(self) -> str:
        return methods(self.analysis, self.data, None)

    def retrospective(self, years: int) -> Answer:
        from .figures.years import peeled_estimates

        peels, hindcasts = retrospective.peels(self.analysis, years)
        rho = retrospective.mohns_rho(peels)
        caption = (
            "Each line is the whole selection, repeated on the data up to its dot, over the whole "
            "study's 95% band. Dots that fall on one side of it mean that the last years are "
            "estimated with a bias. Survival is that of females."
        )
        listings = {
            "mohns_rho": Listing(
                "Mohn's rho: how far each peel's last estimate lies from the whole study's, as a "
                "share of it, on average",
                rho,
            ),
            "retrospective": Listing("The estimates of each peel", peels, folded=True),
        }
        draw = partial(peeled_estimates, peels[peels["area"].isin(self.shown.some_areas)], rho)
        plots = [Plot("retrospective", caption + self.shown.which_areas, draw)]
        if hindcasts is not None:
            listings["hindcasts"] = Listing("Each peel's forecast of the counts", hindcasts, True)
            longest = hindcasts[hindcasts["peel"] == hindcasts["peel"].max()]
            plots.append(hindcast_plot("hindcasts", "the longest peel", longest))
        return Answer(listings, plots)

    def comparable_with(self, old: Presenter) -> dict[str, pd.DataFrame]:
        assert isinstance(old, CarcassPresenter)
        return updates.comparable(self.analysis.averaged, self.data, old.data)

    def beside(self, old: Presenter) -> Answer:
        from .figures.years import updated_estimates

        listings, new = super().beside(old).listings, self.comparable_with(old)
        rows = retrospective.stacked({"new": new, "old": old.analysis.averaged}, "run")
        caption = (
            f"The estimates of this run and of {old.analysis.folder.name}, with 95% bands. "
            f"Survival is that of females.{self.shown.which_areas}"
        )
        draw = partial(updated_estimates, rows[rows["area"].isin(self.shown.some_areas)])
        plots, said = [Plot("beside", caption, draw)], [listings["beside_summary"].caption]
        paired = set(listings["beside"].table["stage"])
        if apart := [name for name in self.data.stages if name not in paired]:
            said.append(f"It had no stage with the name and ages of {joined(apart)}")
        if why := updates.why_not_foreseen(old.analysis, self.data):
            said.append(f"The new counts have no forecast. {why.rstrip('.')}")
        else:
            counts = updates.foreseen(old.analysis, self.data)
            about = "The new counts in the old run's forecast, which gave `p_below` to a lower one"
            listings["beside_counts"] = Listing(about, counts)
            plots.append(hindcast_plot("beside_counts", "the old run", counts))
        listings["beside_summary"] = replace(listings["beside_summary"], caption=". ".join(said))
        return Answer(listings, plots)

    @cached_property
    def shown(self) -> Sections:
        grouping = self.analysis.described_models["grouping"].iloc[0]
        noise = self.results.count_noise if self.data.counts else {}
        return Sections(
            self.data, self.tables, self.averaged, self.results.typical, grouping, noise
        )

    def diagnostics(self) -> list[Plot | Listing]:
        return self.shown.fit()

    def own_sections(self) -> list[Section]:
        return [self.shown.survival(), Section("Births", self.shown.births()), self.shown.growth()]
