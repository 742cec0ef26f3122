"""The `(effects | group)` term of a formula, as lme4 writes it."""

import re
from typing import NamedTuple

from combine.errors import InputError

_QUOTED = r"`[^`]*`|\{[^}]*\}|'[^']*'|\"[^\"]*\""


class RandomTerm(NamedTuple):
    """A formula's parts. Several `columns` make one factor of their combinations, as in a:b."""

    fixed: str
    effects: str
    columns: tuple[str, ...]


def has_random_term(formula: object) -> bool:
    return isinstance(formula, str) and bool(_bars(formula))


def _masked(text: str) -> str:
    return re.sub(_QUOTED, lambda found: "_" * len(found[0]), text)


def _bars(formula: str) -> list[tuple[int, int, int]]:
    """Where each outer bracket that is not a call opens, has its first bar, and closes."""
    text, found, depth, opened, bar = _masked(formula), [], 0, 0, -1
    for i, char in enumerate(text):
        depth += (char == "(") - (char == ")")
        if char == "(" and depth == 1:
            opened, bar = i, -1
        elif char == "|" and depth == 1 and bar < 0:
            bar = i
        elif char == ")" and depth == 0 and bar > 0 and not re.search(r"\w\s*$", text[:opened]):
            found.append((opened, bar, i))
    return found


def random_term(formula: str) -> RandomTerm:
    bars = _bars(formula)
    terms = [formula[opened : closed + 1] for opened, _, closed in bars]
    factors = [formula[bar:closed].strip("| \t\n") for _, bar, closed in bars]
    (opened, bar, closed), factor = bars[0], factors[0]
    one = "Only one grouping factor is supported: make the other a fixed effect, as in C(name)."
    if "/" in _masked(factor) or "%in%" in factor:
        raise InputError(f"{terms[0]} has nested grouping factors. {one}")
    if len(set(factors)) > 1:
        kind = "nested" if any(":" in _masked(name) for name in factors) else "crossed or nested"
        raise InputError(f"{' and '.join(terms)} have {kind} grouping factors. {one}")
    if len(terms) > 1 or formula[bar + 1] == "|":
        raise InputError(
            f"{' + '.join(terms)} makes the effects uncorrelated, which is not supported. Put them "
            f"in one term with one bar, as in (1 + x | {factor}); the correlation is estimated."
        )
    before, after = formula[:opened].rstrip(), formula[closed + 1 :].lstrip()
    effects = formula[opened + 1 : bar].strip()
    name = r"`([^`]+)`|(?:C|factor|as\.factor)\(\s*`?([^()`]+?)`?\s*\)|([^\W\d][\w.]*)"
    parts = [re.fullmatch(name, part.strip()) for part in re.findall(r"(?:`[^`]*`|[^:])+", factor)]
    added = "~" in before and before[-1] in "~+" and after[:1] in ("", "+", "-")
    if not (added and effects and parts and all(parts)) or "offset(" in effects:
        raise InputError(
            f"Cannot use {terms[0]}. Add it as a term of its own, with predictors before the bar "
            'and a column after it, as in "y ~ x + (1 + z | group)".'
        )
    fixed = f"{before} 1 {after}" if before[-1] == "~" else f"{before[:-1]} {after}"
    columns = tuple(next(filter(None, part.groups())) for part in parts if part)
    if re.search(r"[~+]\s*\.\s*($|[-+])", _masked(fixed)):  # every other column, but not these
        fixed += "".join(f" - `{column}`" for column in columns)
    return RandomTerm(fixed.strip(), effects, columns)


def label_columns(formula: object) -> tuple[str, ...]:
    """The grouping columns, unless the formula also computes with them."""
    if not has_random_term(formula):
        return ()
    term = random_term(str(formula))
    rest = re.sub(r"( - `[^`]*`)+$", "", term.fixed) + f" {term.effects}"
    return tuple(
        c for c in term.columns if not re.search(rf"(?<![\w.]){re.escape(c)}(?![\w.])", rest)
    )
