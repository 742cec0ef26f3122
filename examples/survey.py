"""Data for the examples: y ~ N(X beta, sigma^2), split at random among five sites."""

import json
import zipfile

import numpy as np

SITES = 5


def simulated(rows=1500):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))])
    return design, design @ [1.0, 0.5, -2.0] + 1.5 * rng.normal(size=rows)


def nes1992(path):
    """Party identification in the 1992 National Election Study, from posteriordb's zipped JSON."""
    with zipfile.ZipFile(path) as archive:
        data = {k: np.array(v) for k, v in json.loads(archive.read(archive.namelist()[0])).items()}
    ages = [data["age_discrete"] == group for group in (2, 3, 4)]
    columns = [data["real_ideo"], data["race_adj"], *ages, data["educ1"], data["gender"]]
    return np.column_stack([np.ones(data["N"]), *columns, data["income"]]), data["partyid7"]


def sites(path=None):
    """Each site's design and response: nes1992 if its file is given, else simulated."""
    design, y = nes1992(path) if path else simulated()
    rows = np.array_split(np.random.default_rng(1).permutation(len(y)), SITES)
    return [(design[part], y[part].astype(float)) for part in rows]
