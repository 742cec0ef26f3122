"""What leaves a site, what a site refuses, and what becomes of a faulty or interrupted exchange."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from combine import Waiting, merge
from combine.core import writing
from subposterior import InputError, fit, site
from tests.hospitals import (
    COUNTS,
    FEW,
    NAMES,
    answer_round,
    by_site,
    finish,
    forge,
    patients,
    waiting,
)

TABLES = by_site(patients(300))
REPLY = "site-2/round-02-reply.json"


@pytest.fixture(scope="module")
def answered(tmp_path_factory):
    """An exchange whose last round is answered but not yet read, and the result that it gives."""
    folder = tmp_path_factory.mktemp("answered") / "swap"
    answer_round(folder, TABLES, COUNTS)
    answer_round(folder, TABLES, COUNTS)
    finished = shutil.copytree(folder, folder.with_name("finished"))
    return folder, result_of(finished)


@pytest.fixture
def swap(answered, tmp_path):
    return shutil.copytree(answered[0], tmp_path / "swap")


def result_of(folder):
    return fit(sites=NAMES, exchange=folder, **COUNTS, **FEW)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit(path, old, new):
    path.write_text(re.sub(old, new, path.read_text(), count=1))


FAULTS = {
    "is stale: it answers round 1": lambda path: shutil.copy(
        path.with_name("round-01-reply.json"), path
    ),
    "it comes from north": lambda path: shutil.copy(path.parents[1] / "site-1" / path.name, path),
    "is cut short": lambda path: path.write_bytes(path.read_bytes()[:-500]),
    "is cut short or": lambda path: path.write_bytes(b""),
    "was edited": lambda path: edit(path, r"\n  -", "\n  -1"),
    "is a request": lambda path: shutil.copy(path.with_name("round-02-request.json"), path),
    "another exchange": lambda path: forge(path, lambda reply: reply.update(exchange="0")),
    "another request": lambda path: forge(path, lambda reply: reply.update(request="0")),
    "other rows": lambda path: forge(path, lambda reply: reply.update(data="0")),
    "no valid 'log_likelihood'": lambda path: forge(path, lambda r: r["log_likelihood"].pop()),
    "Upgrade": lambda path: forge(path, lambda reply: reply.update(version=2)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_reply_names_its_site_and_file_and_loses_nothing(swap, answered, message):
    FAULTS[message](swap / REPLY)
    before = contents(swap)
    with pytest.raises(InputError, match=message) as caught:
        result_of(swap)
    assert "south" in str(caught.value)
    assert str(swap / REPLY) in str(caught.value)
    assert contents(swap) == before

    (swap / REPLY).unlink()
    site(swap / "site-2", TABLES["south"], **COUNTS)
    np.testing.assert_array_equal(result_of(swap).weights, answered[1].weights)


def test_a_bad_reply_is_named_while_others_are_awaited(swap):
    (swap / "site-1/round-02-reply.json").unlink()
    (swap / REPLY).write_text("{}")
    with pytest.raises(InputError, match="The reply of south"):
        result_of(swap)


def test_a_second_copy_of_a_reply_is_named(swap):
    shutil.copy(swap / REPLY, swap / "site-2/round-02-reply (1).json")
    with pytest.raises(InputError, match=r"south holds .*reply \(1\).json"):
        result_of(swap)


def test_the_same_rows_at_two_sites_are_refused(tmp_path):
    answer_round(tmp_path, TABLES | {"east": TABLES["north"][::-1]}, COUNTS)
    with pytest.raises(InputError, match=r"east, .*round-01-reply.json, comes from the same rows"):
        result_of(tmp_path)


def test_a_used_reply_may_be_lost_but_not_changed(swap, answered):
    first = swap / "site-2/round-01-reply.json"
    forge(first, lambda reply: reply.update(rows=7))
    with pytest.raises(InputError, match=r"south.*was replaced.*round-01-site-2.json"):
        result_of(swap)
    first.unlink()
    np.testing.assert_array_equal(result_of(swap).weights, answered[1].weights)


def test_mail_may_change_line_ends_and_the_encoding(swap, answered):
    text = (swap / REPLY).read_text().replace("\n", "\r\n")
    (swap / REPLY).write_bytes(text.encode("utf-16"))
    np.testing.assert_array_equal(result_of(swap).weights, answered[1].weights)


@pytest.mark.parametrize("name", ["exchange.json", "centre/round-02.json", "centre/round-02.npz"])
@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_text("{")])
def test_the_centres_own_files_are_never_made_afresh(swap, name, spoil):
    spoil(swap / name)
    before = contents(swap)
    with pytest.raises(InputError, match=f"{re.escape(str(swap / name))}.*Restore it"):
        result_of(swap)
    assert contents(swap) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "visits ~ age"}, "formula, then: visits ~ age \\+ smoker\nformula, now"),
        ({"prior_sd": 2}, "another prior"),
        ({"sites": NAMES[:2]}, "--without"),
        ({"without": ["west"]}, "Did you mean 'east'"),
    ],
)
def test_the_centre_must_repeat_its_command(swap, change, message):
    with pytest.raises(InputError, match=message):
        fit(**{"sites": NAMES, "exchange": swap, **COUNTS, **change})


def test_the_two_kinds_of_exchange_do_not_mix(tmp_path):
    with pytest.raises(Waiting):
        merge(list(np.random.default_rng(0).normal(size=(2, 200, 1))), exchange=tmp_path, rng=0)
    with pytest.raises(InputError, match="is an exchange of `combine`"):
        result_of(tmp_path)
    with pytest.raises(InputError, match="your own script"):
        site(tmp_path / "site-1", TABLES["north"], **COUNTS)


class Killed(BaseException):
    pass


def test_a_run_may_be_killed_before_any_write(tmp_path, answered, monkeypatch):
    """Each run gets one file further than the last."""
    replace = writing._replace
    written = []

    def once_more(scratch, path):
        if path not in written:
            written.append(path)
            raise Killed
        replace(scratch, path)

    monkeypatch.setattr(writing, "_replace", once_more)
    while True:
        try:
            post = finish(tmp_path, TABLES, COUNTS)
            break
        except Killed:
            for reply in tmp_path.glob("site-*/*-reply.json"):
                assert (
                    json.loads(reply.read_text())["checksum"]
                    in (reply.parent / "log.txt").read_text()
                )
    assert len(written) > 25
    np.testing.assert_array_equal(post.weights, answered[1].weights)


def test_a_request_for_another_model_is_refused_and_its_text_is_never_run(tmp_path):
    waiting(tmp_path, COUNTS)
    mark = tmp_path / "ran"
    code = f"visits ~ I(open({str(mark)!r}, 'w').write('x') + age)"
    forge(tmp_path / "site-1/round-01-request.json", lambda r: r["model"].update(formula=code))
    with pytest.raises(InputError, match=r"formula, centre: visits ~ I\(open.*\nformula, here: "):
        site(tmp_path / "site-1", TABLES["north"], **COUNTS)
    assert not mark.exists()
    assert "refused a request for another model" in (tmp_path / "site-1/log.txt").read_text()


def test_spacing_and_a_familys_other_name_make_no_other_model(tmp_path):
    waiting(tmp_path, {"formula": "cost ~ age + smoker", "family": "gaussian"})
    assert site(tmp_path / "site-1", TABLES["north"], "cost~age+smoker", family="normal").is_new


@pytest.mark.parametrize("name", ["log.txt", "round-01-request.json"])
def test_no_link_is_followed_out_of_the_folder(tmp_path, name):
    waiting(tmp_path / "swap", COUNTS)
    outside = tmp_path / "outside"
    shutil.copy(tmp_path / "swap/site-1/round-01-request.json", outside)
    before = outside.read_bytes()
    (tmp_path / "swap/site-1" / name).unlink(missing_ok=True)
    try:
        (tmp_path / "swap/site-1" / name).symlink_to(outside)
    except OSError:
        pytest.skip("this system makes no links")
    with pytest.raises(InputError, match="is a link"):
        site(tmp_path / "swap/site-1", TABLES["north"], **COUNTS)
    assert outside.read_bytes() == before
    assert not (tmp_path / "swap/site-1/round-01-reply.json").exists()


def test_a_sites_name_is_no_path(tmp_path):
    waiting(tmp_path / "swap", COUNTS, sites=["../north", "/south"])
    assert {path.name for path in tmp_path.glob("*/*")} == {
        "centre",
        "exchange.json",
        "site-1",
        "site-2",
    }


def test_a_site_must_keep_its_rows_and_answers_only_once(swap):
    before = contents(swap)
    assert not site(swap / "site-1", TABLES["north"], **COUNTS).is_new
    with pytest.raises(InputError, match="not the rows with which north answered round 1"):
        site(swap / "site-1", TABLES["north"][1:], **COUNTS)
    assert contents(swap) == before


def with_first(table, count, **values):
    table = table.copy()
    for name, (rare, usual) in values.items():
        if usual is not None:
            table[name] = usual
        table.loc[table.index[:count], name] = rare
    return table


NORTH = TABLES["north"]
SMOKING_ON_A = NORTH[(NORTH.ward == "a") & (NORTH.smoker == 0)].index[2:]


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        ("visits ~ ward", with_first(NORTH, 2, ward=("secret", None)), "'secret' in only 2 rows"),
        ("visits ~ id", NORTH, "'id' has the level"),
        ("visits ~ smoker", with_first(NORTH, 1, smoker=(0, 1)), "'smoker' differs from 1 in"),
        ("visits ~ age", with_first(NORTH, 2, visits=(4, 0)), "'visits' differs from 0 in"),
        ("visits ~ I(age > 99)", with_first(NORTH, 1, age=(104, None)), "in only 1 row"),
        ("visits ~ ward * smoker", NORTH.drop(SMOKING_ON_A), "the level 'a' with 0.0 in only 2"),
        ("visits ~ age + cost", NORTH[:8], "3 parameters and this site has 8 rows"),
    ],
    ids=["level", "identifier", "indicator", "outcome", "threshold", "cell", "parameters"],
)
def test_a_site_refuses_under_its_limits_and_may_change_them(tmp_path, formula, table, message):
    model = COUNTS | {"formula": formula}
    waiting(tmp_path, model)
    with pytest.raises(InputError, match=f"{message}.*(--min-rows|--max-parameter-share)"):
        site(tmp_path / "site-1", table, **model)
    left = {path.name: path.read_text() for path in (tmp_path / "site-1").iterdir()}
    assert set(left) == {"round-01-request.json", "log.txt"}
    assert left["log.txt"].endswith("round 1: refused under the site's limits\n")
    if "id" not in formula:
        assert site(tmp_path / "site-1", table, **model, min_rows=1, max_parameter_share=1).is_new


def test_a_row_without_weight_does_not_hide_a_rare_level(tmp_path):
    model = COUNTS | {"formula": "visits ~ ward", "weights": "weight"}
    waiting(tmp_path, model)
    table = with_first(with_first(NORTH, 5, ward=("z", None)), 4, weight=(0, 1))
    with pytest.raises(InputError, match="'z' in only 1 row"):
        site(tmp_path / "site-1", table, **model)


def leaves(value, key=""):
    """Each number or text in some JSON, with its key."""
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else ((key, each) for each in value)
        return [leaf for name, each in items for leaf in leaves(each, name)]
    return [(key, value)]


def test_no_identifier_or_rows_value_is_written_and_the_summary_lists_the_rest(tmp_path):
    model = {"formula": "cost ~ scale(age) + ward", "family": "gaussian"}
    finish(tmp_path, TABLES, model)
    cells = np.concatenate([NORTH.age, NORTH.cost])
    assert all("P770" not in path.read_text() for path in tmp_path.glob("site-1/*"))
    for path in tmp_path.glob("site-1/*-reply.json"):
        found = leaves(json.loads(path.read_text()))
        numbers = np.array([value for _, value in found if isinstance(value, float)])
        assert np.abs(numbers[:, None] - cells).min() > 1e-9
        summary = path.with_name(path.name.replace("reply.json", "summary.txt")).read_text()
        address = {"format", "version", "kind", "site", "request", "checksum"}
        assert {key for key, value in found if value is not None and key not in summary} <= address
        assert "not differential privacy" in summary


def test_a_reply_is_small_at_twenty_parameters_whatever_the_rows(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(2200, 19)), columns=[f"x{j}" for j in range(19)])
    model = {"formula": f"y ~ {' + '.join(table)}", "family": "logit"}
    table["y"] = rng.integers(2, size=len(table))
    for each in waiting(tmp_path, model, sites=["small", "large"]).awaited:
        site(each.reply.parent, table[:200] if each.subset == "small" else table[200:], **model)
    small, large = (path.stat().st_size for path in sorted(tmp_path.glob("site-*/*reply*")))
    assert large < min(1.1 * small, 1e6)


def test_the_manual_has_every_key_of_the_files(swap):
    def keys(value):
        parts = value.values() if isinstance(value, dict) else value
        inner = [keys(part) for part in parts if isinstance(part, dict | list)]
        return set(value if isinstance(value, dict) else ()).union(*inner)

    manual = (Path(__file__).parents[1] / "docs/site-files.md").read_text("utf-8")
    found = set().union(*(keys(json.loads(path.read_text())) for path in swap.rglob("*.json")))
    assert {key for key in found if f"`{key}`" not in manual} == {"visits", "age", "smoker"}


def test_the_commands_say_what_to_do_next(run):
    flags = ["--formula", COUNTS["formula"], "--family", "poisson"]
    centre = ["fit", "--sites", "north,south", "--exchange", "swap", *flags]
    status, out, _ = run(*centre)
    assert status == 0
    assert "subposterior site FOLDER DATA --formula 'visits ~ age + smoker' --family poisson" in out

    NORTH.to_csv("north.csv", index=False)
    status, out, _ = run("site", "swap/site-1", "north.csv", *flags)
    assert (status, out.split()[-1]) == (0, str(Path("swap/site-1/round-01-reply.json")))
    assert "Answered: north." in run(*centre)[1]

    status, _, err = run("site", "swap/site-2", "north.csv", *flags[:-1], "zip")
    assert status == 2
    assert "\n  family, centre: poisson\n" in err


@pytest.mark.parametrize("fault", [{"age": (np.inf, None)}, {"visits": (-1, None)}])
def test_bad_data_cost_no_round_even_where_levels_are_still_to_be_settled(tmp_path, fault):
    model = COUNTS | {"formula": "visits ~ age + ward"}
    waiting(tmp_path, model)
    with pytest.raises(InputError, match=r"is (inf|-1) in row"):
        site(tmp_path / "site-1", with_first(NORTH, 1, **fault), **model)
