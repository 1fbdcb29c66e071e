"""Small studies that between them have every source and process."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

from mlsel.kinds.population.posterior.first_guess import first_guess
from mlsel.kinds.registry import read_study


def rows(text):
    return {"data": pd.read_csv(StringIO(text.replace(" ", "\n")), dtype=str)}


POPULATION = {"years": [2001, 2004], "ages": [0, 2], "last_age": "open", "year_starts": "06-01"}
HERD_COUNTS = rows("year,total 2001,300 2002,310 2004,280")


def herd(**sections):
    return {
        "counts": HERD_COUNTS,
        "population": POPULATION,
        "reproduction": {"kind": "birth_pulse", "first_age": 1, "births": 0.7},
        "survival": {"always": "(age >= 1) + sex"},
        "process": {},
    } | sections


def _arbitrary(keys):
    data = read_study(keys).likelihood()
    parameters = data.model.parameters
    vector = first_guess(data.density, data.link) + 0.1 * np.cos(np.arange(parameters.size))
    return data, parameters.rows_of(vector), parameters.sds_of(vector)


def somewhere(keys):
    """Its likelihood, its path and the terms of its density, at arbitrary parameters."""
    data, given, sds = _arbitrary(keys)
    return data, *data.density.evaluated(given, sds)


def check_gradient(keys, length=1e-6, rel=1e-5):
    """The tape's, against a difference of the density in plain NumPy."""
    data, given, sds = _arbitrary(keys)
    step = length * np.sin(np.arange(given.size)).reshape(given.shape) * data.density.free()
    ahead, behind = (sum(data.density.evaluated(given + s, sds)[1].values()) for s in (step, -step))
    (value,), (gradient,) = data.density.scores(given[None], sds[None])
    assert value == pytest.approx((ahead + behind) / 2)
    assert 2 * np.vdot(gradient, step) == pytest.approx(ahead - behind, rel=rel)


AGEING = (
    0.7 * np.eye(5)
    + 0.15 * np.eye(5, k=1)
    + 0.15 * np.eye(5, k=-1)
    + np.diag([0.15, 0, 0, 0, 0.15])
)
COUNTS = (
    "year,area,independents,pups 2001,a,210,40 2002,a,190,0 2004,a,230,55 2002,b,95,14 "
    "2003,b,120,31 2004,b,100,9"
)
SOURCES = {
    "carcasses": {
        "carcasses": rows(
            "year,area,sex,age,n 2001,a,F,2,14 2001,a,F,4,2 2001,a,M,3,1 2001,a,F,2-4,2 "
            "2001,a,,2+,1 2002,b,M,5,3 2002,b,,,4 2003,a,,3,2 2003,b,F,2,1"
        )
        | {
            "use_totals": True,
            "use_sex_ratio": True,
            "min_age": 2,
            "recovery": "1.1 - age / 10",
            "fit_recovery": [[2, 2]],
            "ageing_error": AGEING.tolist(),
        },
        "effort": rows("year,effort 2001,3 2002,1 2003,0"),
    },
    "standing ages": {
        "standing_ages": rows(
            "year,area,sex,age,n 2001,a,F,1,4 2001,a,F,3-5,3 2001,a,F,4,2 2004,b,,2,3 2004,b,,4+,2"
        )
        | {"selectivity": "age^0.3", "fit_selectivity": [[1, 2]]}
    },
    "fates": {
        "fates": rows(
            "entry,exit,fate,area,sex,age 2001-03-01,2003-06-20,dead,a,F,2 2001-01-01,2003-12-31,"
            "alive,b,M,1-3 2001-01-01,2003-12-31,alive,b,M,1-3 2002-08-01,2003-02-03,dead,b,,3+"
        )
    },
    "births": {
        "births": rows("year,area,age,females,young 2003,b,3,20,12 ,a,2-4,30,21 2001,,,9,5")
    },
    "removals": {
        "removals": rows(
            "year,area,sex,age,n 2001,a,F,3,14 2001,a,F,2,20 2001,a,,,30 2002,b,M,2-4,3 "
            "2002,b,M,5,9"
        )
    },
}
FLOW = {"kind": "birth_flow", "births": "1 + age / 10", "weaning": 0.8, "first_age": 2}
PULSE = {"kind": "birth_pulse", "births": "0.8 + age / 10", "first_age": 2}


def study(link="logit", last_age="open", reproduction=PULSE, **sections):
    return {
        "counts": rows(COUNTS) | {"detection": 0.8},
        "population": {
            "years": [2001, 2004],
            "ages": [1, 5],
            "areas": ["a", "b"],
            "last_age": last_age,
        },
        "reproduction": reproduction,
        "survival": {"always": "age + sex + time:age + group", "time": "linear", "link": link},
        "process": {},
    } | sections


def why(last_age, reproduction):
    """Density, fecundity, causes and movement, with hunted collars."""
    keys = study(
        last_age=last_age,
        reproduction=reproduction,
        counts=rows(COUNTS + " 2001,c,60,9 2004,c,80,20") | {"detection": 0.8},
        carcasses=SOURCES["carcasses"]["carcasses"]
        | rows(
            "year,area,sex,age,n,cause 2001,a,F,2,14,wolf 2001,a,F,4,2,car 2001,a,F,2-4,2,Wolf "
            "2002,b,M,5,3,mange 2002,b,,,4,car 2001,c,,3,2,unknown 2003,b,F,2,1,mange"
        ),
        effort=SOURCES["carcasses"]["effort"],
        fates=rows(
            "year,area,sex,age,at_risk,deaths,cause 2001,a,F,2-4,9,2,shot 2001,a,F,2-4,8,1,car "
            "2002,b,M,3,5,1,wolf 2002,b,M,5,2,1,shot"
        ),
        births=rows("year,area,age,females,young 2003,b,3,20,12 ,a,2-4,30,21"),
        survival={"always": "age + sex + density + density:age"},
        fecundity={"always": "time + age + density + group"},
        causes={"always": "sex + time + density", "removed": "shot"},
        movement={"relative": {"female": "1 / age", "male": 1.5}, "immigration": "fit"},
        **SOURCES["removals"],
    )
    keys["population"] |= {"areas": ["a", "b", "c"], "habitat": [3, 1, 2]}
    return keys


def marked(last_age):
    """Both kinds of marks, with a count of breeding females whose detection is in doubt."""
    return study(
        last_age=last_age,
        counts=rows(
            "year,area,sex,ages,total 2001,a,F,2-4,60 2002,a,F,2-4,70 2004,a,F,2-4,66 "
            "2001,b,both,1-5,100 2002,b,both,1-5,120 2004,b,both,1-5,105"
        )
        | {"detection": {"estimate": 0.8, "se": 0.1}},
        recaptures=rows(
            "ch,area,sex,age,n 1101,a,F,1,4 1000,a,F,1,9 0101,a,M,2+,3 0100,b,,2+,7 1100,b,M,4,2 "
            "1001,b,F,2,2 1100,a,F,3,-1"
        )
        | {"first_year": 2001, "no_search": [2003]},
        recoveries=rows(
            "year_marked,year_found,area,sex,age,n 2001,2001,a,F,1,5 2001,2003,a,F,1,2 "
            "2001,,a,F,1,40 2002,2003,b,,3+,3 2002,,b,,3+,30 2002,2002,b,M,5,1"
        ),
        detection={"always": "age + sex", "year_sd": "fit"},
        reporting={"always": "time + I(age >= 2)", "time": "linear", "year_sd": "fit"},
    )


STUDIES = {name: study(**sections) for name, sections in SOURCES.items()} | {
    "all, with a flow": study(
        "cloglog", "closed", FLOW, **{k: v for own in SOURCES.values() for k, v in own.items()}
    ),
    "why, with a pulse": why("open", PULSE),
    "why, with a flow": why("closed", FLOW),
    "marks": marked("open"),
    "marks, with a closed last class": marked("closed"),
    "females only": study(
        counts=rows("year,total 2001,300 2002,310 2004,280"),
        population={"years": [2001, 2004], "ages": [1, 5], "last_age": "open", "sexes": ["F"]},
        survival={"always": "age"},
    ),
    "growth and given errors": study(
        "log_hazard",
        reproduction=FLOW,
        counts=rows("year,total,total_se 2001,300,0.5 2002,310,20 2004,280,9"),
        population={
            "years": [2001, 2004],
            "ages": [1, 5],
            "last_age": "open",
            "growth": {"estimate": 1.02, "se": 0.05},
        },
        survival={"always": "age + sex", "link": "log_hazard"},
    ),
}
