"""The keys of a GLM study, and of a study with the user's own likelihood."""

from collections.abc import Mapping
from typing import Literal

from mlsel.study.settings import Formulas, Predict, Settings, Tables
from mlsel.tables.options import Labels
from mlsel.tables.table import Source
from mlsel.tables.variables import VariableOptions, read_rows

from .observations import Observations


class GlmSettings(Settings):
    likelihood: Literal["glm"]
    data: Observations
    model: Formulas = Formulas()
    predict: Predict = {}

    def read_tables(self, sources: Mapping[str, Source]) -> Tables:
        return {"data": self.data.read(sources["data"], self.model.variables)}


class CustomData(VariableOptions):
    beyond_reading = ("uses",)

    uses: Labels  # the columns that the function reads


class CustomSettings(Settings):
    likelihood: Literal["custom"]
    function: str  # the name of a registered function; a study never holds or imports code
    data: CustomData
    model: Formulas = Formulas()
    predict: Predict = {}

    def read_tables(self, sources: Mapping[str, Source]) -> Tables:
        names = dict.fromkeys([*self.data.uses, *self.model.variables])
        frame, ledger = read_rows(sources["data"], self.data, names)
        return {"data": (frame.reset_index(drop=True), ledger)}
