"""Liu's Figure 5: a probit on 12,000 rows of Blackard's (1998) Covertype data, in ten shards."""

from functools import partial
from pathlib import Path
from typing import Any

from combine import InputError
from combine.readers.table import read_table
from experiments.harness.journal import digest
from experiments.problems import covertype_probit
from experiments.studies.parts import LIU_METHODS, Part, on_fixed_data, sized

_NEEDED = (
    "Put covtype.csv in a folder and name that with --data-dir. It needs a header, the 54 features "
    "and Cover_Type, for the first 12,000 rows of UCI's Covertype (doi:10.24432/C50K5N)."
)


def _table(data_dir: Path | None) -> Any:
    if data_dir is not None:
        if not (found := sorted(data_dir.glob("covtype*.csv*"))):
            raise InputError(f"{data_dir} has no covtype*.csv. {_NEEDED}")
        return read_table(found[0]).frame
    try:
        from sklearn.datasets import fetch_covtype

        return fetch_covtype(as_frame=True).frame
    except (ImportError, OSError) as error:
        raise InputError(f"scikit-learn could not fetch the data ({error}). {_NEEDED}") from error


def parts(size: str, data_dir: Path | None) -> list[Part]:
    table, rows = _table(data_dir), sized(size, 3000, 12_000, 12_000)
    numbers = table.iloc[:rows].select_dtypes("number").dropna()
    if numbers.shape != (rows, 55) or "Cover_Type" not in numbers:
        raise InputError(f"The Covertype table has other columns, gaps or too few rows. {_NEEDED}")
    model, points = covertype_probit(numbers), sized(size, 2**13, 2**18, 2**18)
    grid = {
        "shards": [10],
        "draws": sized(size, [200, 500], [500, 2000, 5000], [500, 1000, 2000, 5000, 10_000]),
    }
    title, identity = (
        f"Covertype (Blackard, 1998), {rows:,} rows in 10 shards",
        [digest(numbers.to_numpy(float)), points],
    )
    prepare = partial(on_fixed_data, model, points)
    return [Part("draws", title, prepare, LIU_METHODS, grid, sized(size, 2, 30, 500), identity)]
