"""A run's bootstrap on disk: a sealed file for each replicate, under the selection it repeats."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from mlsel.averaging.ranking import Ranking
from mlsel.errors import InputError
from mlsel.likelihoods.protocol import Likelihood
from mlsel.study.study import Study

from .files import write_file
from .in_memory import check_repeatable
from .replicates import Replicate, Truth, repeat, truths_of
from .run import Run
from .sealed import Damaged, read_sealed, write_sealed
from .workers import Workers

FOLDER = "bootstrap"
_REQUEST = "request.json"
FEWEST, MOST = 2, 100_000
_STORED = ("truth", "estimate", "se")


@dataclass(frozen=True)
class Source:
    """Makes replicates. Each draws one of the averaged models by its weight, as its truth."""

    study: Study
    likelihood: Likelihood
    truths: Sequence[Truth]
    shares: np.ndarray
    thorough: bool
    seed: int

    @classmethod
    def of(cls, study: Study, ranking: Ranking, thorough: bool, seed: int) -> "Source":
        truths, shares = truths_of(ranking, ranking.chosen), ranking.chosen["share"].to_numpy()
        return cls(study, ranking.pool[0].likelihood, truths, shares, thorough, seed)

    def replicate(self, number: int) -> Replicate:
        rng = np.random.default_rng([self.seed, number])
        truth = self.truths[rng.choice(len(self.truths), p=self.shares)]
        surfaces = truth.surfaces(self.likelihood)
        tables = surfaces.simulate(0, truth.params, rng)
        return repeat(self.study, tables, surfaces.estimates(0, truth.params[None]), self.thorough)


@dataclass(frozen=True)
class Bootstrap:
    run: Run
    study: Study  # with the selection and stages that are repeated
    replicates: int = 100
    seed: int = 1

    @classmethod
    def stored(cls, run: Run, study: Study) -> "Bootstrap | None":
        """The one last asked for under this selection."""
        try:
            asked = json.loads((cls(run, study).home / _REQUEST).read_bytes())
            return cls(run, study, int(asked["replicates"]), int(asked["seed"]))
        except (OSError, ValueError, KeyError, TypeError):
            return None

    @classmethod
    def request(
        cls, run: Run, study: Study, replicates: int | None, seed: int | None
    ) -> "Bootstrap":
        """What is not given stays as it was last asked for."""
        check_repeatable(run.plan.search)
        before = cls.stored(run, study)
        wanted = before or cls(run, study)
        wanted = replace(
            wanted,
            replicates=wanted.replicates if replicates is None else replicates,
            seed=wanted.seed if seed is None else seed,
        )
        if not FEWEST <= wanted.replicates <= MOST or wanted.seed < 0:
            raise InputError(f"Ask for {FEWEST} to {MOST:,} replicates, and a seed of 0 or more.")
        asked = {"replicates": wanted.replicates, "seed": wanted.seed}
        if before is None or (before.replicates, before.seed) != tuple(asked.values()):
            write_file(wanted.home / _REQUEST, json.dumps(asked | wanted._selection, indent=2))
        return wanted

    @property
    def _selection(self) -> dict:
        keys = self.study.settings.model_dump(
            mode="json", include={"selection", "stages", "predict"}, exclude_defaults=True
        )
        keys.setdefault("selection", {}).pop("interval", None)  # it changes no estimate or error
        return keys

    @cached_property
    def home(self) -> Path:
        digest = hashlib.sha256(json.dumps(self._selection).encode()).hexdigest()
        return self.run.folder.path / FOLDER / digest[:12]

    @property
    def seconds_each(self) -> float:
        return 0.3 + self.run.plan.n_fits * self.run.folder.manifest.seconds_per_fit

    def _file(self, number: int) -> tuple[Path, dict[str, str]]:
        name = f"seed-{self.seed}/{number + 1:06}"
        return self.home / f"{name}.parquet", self.run.folder.seal | {
            "part": f"{self.home.name}/{name}"
        }

    def _write(self, number: int, found: Replicate) -> None:
        columns = {key: [own[key] for own in found.values.values()] for key in _STORED}
        schema = pa.schema({"table": pa.string()} | dict.fromkeys(_STORED, pa.list_(pa.float64())))
        table = pa.table({"table": list(found.values), **columns}, schema=schema)
        path, seal = self._file(number)
        write_sealed(
            path, table, seal, choices=found.choices, misfit=found.misfit, error=found.error
        )

    def _read(self, number: int) -> Replicate:
        table, about = read_sealed(*self._file(number))
        values = {
            name: {key: table[key][row].values.to_numpy() for key in _STORED}
            for row, name in enumerate(table["table"].to_pylist())
        }
        return Replicate(values, about["choices"], about["misfit"], about["error"])

    def missing(self, among: Sequence[int] | None = None) -> list[int]:
        found = []
        for number in range(self.replicates) if among is None else among:
            try:
                self._read(number)
            except Damaged:
                found.append(number)
        return found

    def __iter__(self) -> Iterator[Replicate]:
        return map(self._read, range(self.replicates))

    def fill(self, ranking: Ranking, workers: Workers, index: int = 1, count: int = 1) -> int:
        """Make the replicates that a shard lacks, and say how many that was."""
        among = range(self.replicates)[index - 1 :: count]
        missing = self.missing(among)
        source = Source.of(self.study, ranking, self.run.folder.manifest.thorough, self.seed)
        with workers.progress("Bootstrapping", len(among), len(among) - len(missing)) as advance:
            for place, found in workers.map(
                Source.replicate, source, missing, len(missing) * self.seconds_each
            ):
                self._write(missing[place], found)
                advance(1)
        return len(missing)
