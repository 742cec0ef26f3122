"""Simulated sites, and an exchange in which one process plays every part."""

import json

import numpy as np
import pandas as pd
import pytest

from combine import Waiting
from samplers.sites.post import letters
from subposterior import fit, site

NAMES = ["north", "south", "east"]
COUNTS = {"formula": "visits ~ age + smoker", "family": "poisson"}
FEW = {"points": 2048, "rng": 0}


def patients(rows=900, seed=0):
    """South has no ward a, which is the first level. East has no deaths."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "site": rng.choice(NAMES, rows, p=[0.5, 0.3, 0.2]),
            "id": [f"P{770_000 + i}" for i in range(rows)],
            "age": rng.normal(50, 10, rows).round(6),
            "smoker": rng.integers(2, size=rows),
            "ward": rng.choice(list("abc"), rows),
        }
    )
    table.loc[(table.site == "south") & (table.ward == "a"), "ward"] = "b"
    eta = 0.03 * (table.age - 50) + 0.6 * table.smoker + 0.3 * (table.ward == "b")
    table["visits"] = rng.poisson(np.exp(0.5 + eta))
    table["cost"] = eta + rng.standard_t(5, rows)
    has_died = (rng.random(rows) < 0.1 * np.exp(eta)) & (table.site != "east")
    table["outcome"] = np.where(has_died, "dead", "alive")
    return table


def by_site(table):
    return {name: table[table.site == name] for name in NAMES}


def waiting(folder, model, sites=NAMES, **options):
    with pytest.raises(Waiting) as stop:
        fit(sites=sites, exchange=folder, **model, **FEW | options)
    return stop.value


def answer_round(folder, tables, model, **options):
    """Those of the awaited sites that have a table."""
    for each in waiting(folder, model, **options).awaited:
        if each.subset in tables:
            site(each.reply.parent, tables[each.subset], **model)


def finish(folder, tables, model, sites=None, **options):
    while True:
        try:
            return fit(sites=sites or list(tables), exchange=folder, **model, **FEW | options)
        except Waiting as stop:
            awaited = stop.awaited
        for each in awaited:
            site(each.reply.parent, tables[each.subset], **model)


def forge(path, change):
    """Change a file's content, and give it a checksum that fits."""
    content = json.loads(path.read_text("utf-8"))
    del content["checksum"]
    change(content)
    letters.write(path, {**content, "checksum": letters.checksum(content)})
