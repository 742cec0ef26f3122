import gzip

import numpy as np
import pandas as pd
import pytest

from combine import InputError
from combine.readers.table import read_table

CLEAN = "y,x,city\n1,0.5,Zürich\n0,-1250.25,New York\n1,3,Oslo\n0,,Oslo\n"
EUROPEAN = "y;x;city\n1;0,5;Zürich\n0;-1.250,25;New York\n1;3;Oslo\n0;NA;Oslo\n"
R_TABLE = """\
"y" "x" "city"
"1" 1 0.5 "Zürich"
"2" 0 -1250.25 "New York"
"3" 1 3 "Oslo"
"4" 0 NA "Oslo"
"""
VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "decimal commas": EUROPEAN.encode(),
    "excel hint": f"sep=;\n{EUROPEAN}".encode(),
    "title": f"Survey of cities,,\n\n{CLEAN}".encode(),
    "comment": f"# made today\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n1,3", "\n\n  \n,,\n1,3").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "trailing delimiter": CLEAN.replace("\n", ",\n").replace("city,", "city").encode(),
    "write.table": R_TABLE.encode(),
    "write.csv": "".join(
        f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())
    ).encode(),
}


def read(tmp_path, data, **options):
    (tmp_path / "t.csv").write_bytes(data)
    return read_table(tmp_path / "t.csv", **options).frame


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them(tmp_path, variant):
    expected = {
        "y": [1, 0, 1, 0],
        "x": [0.5, -1250.25, 3, np.nan],
        "city": ["Zürich", "New York", "Oslo", "Oslo"],
    }
    np.testing.assert_equal(read(tmp_path, VARIANTS[variant]).to_dict("list"), expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.encode() + b"1,2", "line 6: the row has 2 fields but the header has 3"),
        (CLEAN.encode() + b"1,2,a,b\n", "line 6: the row has 4 fields"),
        (b"y;x\n1;1.234\n0;5\n", "'1.234' could have a decimal mark or a thousands separator"),
        (CLEAN.replace("New", '"New').encode(), "line 3 .*stray quote"),
        (b"y,y\n1,2\n", "two columns named 'y'"),
        (b"1,0.5\n0,1.5\n1,2\n", "no header"),
        (b"y,x\n", "no rows"),
        (b"", "no rows"),
        (bytes(range(256)), "cannot be decoded|not a text file"),
        ("y,x\n1,Москва\n".encode("cp1251"), "--encoding"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
    ],
)
def test_refusals_name_the_cause(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


def test_a_quoted_cell_may_hold_a_line_break_or_the_delimiter(tmp_path):
    frame = read(tmp_path, b'y,x,note\n1,2,"two\nlines"\n0,3,"a, b"\n')
    assert frame["note"].to_dict() == {2: "two\nlines", 4: "a, b"}


def test_options_settle_what_is_ambiguous(tmp_path):
    assert list(read(tmp_path, b"y;x\n1;1.234\n0;5\n", decimal=",")["x"]) == [1234, 5]
    assert list(read(tmp_path, "y,x\n1,Москва\n".encode("cp1251"), encoding="cp1251")["x"]) == [
        "Москва"
    ]


def test_agrees_with_pandas_on_real_files(shared):
    for path in sorted((shared / "data").glob("*.csv*")):
        found = read_table(path).frame.reset_index(drop=True)
        pd.testing.assert_frame_equal(found, pd.read_csv(path), check_dtype=False, rtol=1e-12)
