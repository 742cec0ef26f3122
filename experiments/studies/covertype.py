"""Liu's Figure 5: a probit on 12,000 rows of Blackard's (1998) Covertype data, in ten shards."""

from functools import partial

import pandas as pd

from combine import InputError
from experiments.harness.dealing import Dealer
from experiments.harness.reference import reference
from experiments.problems import covertype_probit
from experiments.studies import MissingData
from experiments.studies.liu import METHODS
from experiments.studies.run import Run

_CONTENTS = (
    "a header, the 54 features and Cover_Type, for the first 12,000 rows of UCI's Covertype "
    "(doi:10.24432/C50K5N)"
)


def covertype_table(run: Run) -> pd.DataFrame:
    try:
        table = run.table("covtype", _CONTENTS)
    except MissingData as missing:
        if run.data_dir:
            raise
        try:
            from sklearn.datasets import fetch_covtype

            table = fetch_covtype(as_frame=True).frame
        except (ImportError, OSError) as error:
            raise MissingData(f"scikit-learn could not fetch it ({error}). {missing}") from error
    rows = run.sized(3000, 12_000)
    numbers = table.iloc[:rows].select_dtypes("number").dropna()
    if numbers.shape != (rows, 55) or "Cover_Type" not in numbers:
        raise InputError(
            f"The Covertype table has other columns, gaps or too few rows. It needs {_CONTENTS}."
        )
    return numbers.astype(float)


def study(run: Run) -> None:
    model = covertype_probit(covertype_table(run))
    find = partial(reference, model, run.rng("truth"), run.sized(2**13, 2**18))
    known = run.reference(find)
    draws = run.sized([200, 500], [500, 2000, 5000], [500, 1000, 2000, 5000, 10_000])
    run.compare(
        "draws", f"Covertype (Blackard, 1998), {model.rows:,} rows in 10 shards",
        Dealer(model, known.truth), METHODS, {"shards": [10], "draws": draws},
        run.sized(2, 30, 500), [known],
    )  # fmt: skip
