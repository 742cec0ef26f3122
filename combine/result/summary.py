"""A posterior as text: a table of estimates, a few lines about the run, and the verdict.

The functions that lay out text come first. The command line and the reports use them too.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from combine.core.arrays import Array
from combine.result.effects import sds_and_correlations
from combine.result.estimate import Estimate
from combine.result.extras import ModelExtras
from combine.result.parts import Parts
from combine.result.reports import NO_SAMPLER, BySite, ShardReport
from combine.result.verdict import Verdict

_WIDTH = 92  # characters in a line of prose, which leaves a margin in a window of 100
_FIXED_DECIMALS = range(-6, 9)  # outside these, a fixed point would print a long run of zeros
_MOST_DECIMALS = 15  # in scientific notation; a float holds no more

_MEANINGS = {
    Verdict.RELIABLE: "Every diagnostic that bears on this result passed.",
    Verdict.UNCHECKED: "A draws-only method cannot check itself against the target; refine can.",
    Verdict.UNRELIABLE: "Do not use these numbers.",
}
_UNCHECKED_BUT_CONVERGED = "It converged, but was not checked against the exact posterior."


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Table lines, with the first column to the left and the others to the right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        cells[0] = row[0].ljust(widths[0])
        lines.append("  ".join(cells).rstrip())
    return lines


def to_scale(value: float, sd: float) -> str:
    """`value`, down to the decimal place of the third significant digit of `sd`."""
    if not sd > 0:
        return f"{value:.4g}"
    decimals = 2 - int(np.floor(np.log10(sd)))
    if decimals in _FIXED_DECIMALS:
        return f"{value:.{max(decimals, 0)}f}"
    digits_above_sd = int(np.log10(max(abs(value) / sd, 1)))
    decimals = min(2 + digits_above_sd, _MOST_DECIMALS)
    return f"{value:.{decimals}e}"


def paragraph(text: str, first: str = "") -> str:
    """Wrapped text, with `first` before its first line and the others indented."""
    return textwrap.fill(printable(text), _WIDTH, initial_indent=first, subsequent_indent="  ")


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as a table of estimates, the diagnostics, and whether to trust them.

    Attributes:
        posterior: the result that it describes.
    """

    posterior: Parts

    @property
    def columns(self) -> dict[str, Array]:
        """The table's columns by heading, each with a value for every parameter."""
        return _columns(self.posterior)

    @property
    def status(self) -> str:
        """The verdict as one word, in capitals if the result is unreliable."""
        word = str(self.posterior.verdict)
        return word if self.posterior.reliable else word.upper()

    @property
    def verdict(self) -> str:
        """The verdict, with a sentence on what it means."""
        post = self.posterior
        has_iterated = post.history or post.sweeps or post.evaluations
        if post.verdict is Verdict.UNCHECKED and has_iterated:
            meaning = _UNCHECKED_BUT_CONVERGED
        else:
            meaning = _MEANINGS[post.verdict]
        return f"Verdict: {self.status}. {meaning}"

    def _table(self) -> list[str]:
        post = self.posterior
        columns = self.columns
        headings = ["", *columns]
        rows = [headings, *_rows(post.names, columns)]
        if post.grouping and post.local:  # Sigma again, in the form that people read
            draws, names = sds_and_correlations(post.draws, post.names, post.local.names)
            spreads = post._with_columns(draws, names)
            rows.append([""] * len(headings))
            rows.extend(_rows(names, _columns(spreads)))
        if post.sites:
            return [*aligned(rows), "", *aligned(_site_rows(post.sites))]
        return aligned(rows)

    def _diagnostics(self) -> list[str]:
        post = self.posterior
        facts = _estimate_facts(post) + _run_facts(post)
        lines = [f"Method: {post.method or 'unnamed'}; {', '.join(facts)}"]
        if post.shards:
            lines.append(_shards_line(post.shards))
        lines.extend(_extras_lines(post))
        if post.prior:
            lines.append(f"Prior: {post.prior}")
        return [paragraph(line) for line in lines]

    def __repr__(self) -> str:
        warnings = [paragraph(warning, "- ") for warning in self.posterior.warnings]
        judgement = [paragraph(self.verdict), *warnings]
        return "\n".join([*self._table(), "", *self._diagnostics(), "", *judgement])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def _columns(estimate: Estimate) -> dict[str, Array]:
    low, median, high = estimate.quantile([0.025, 0.5, 0.975])
    return {
        "mean": estimate.mean,
        "sd": estimate.sd,
        "2.5%": low,
        "50%": median,
        "97.5%": high,
        "mcse": estimate.mcse,
    }


def _rows(names: Sequence[str], columns: dict[str, Array]) -> list[list[str]]:
    rows = []
    for j, name in enumerate(names):
        *values, mcse = (column[j] for column in columns.values())
        cells = [to_scale(value, columns["sd"][j]) for value in values]
        rows.append([name, *cells, f"{mcse:.1e}"])
    return rows


def _site_rows(by_site: BySite) -> list[list[str]]:
    """Each site, with the parameter in which it lies furthest from the others."""
    rows = [["site", "rows", "differs most in", "own mean", "own sd", "gap"]]
    for k, site in enumerate(by_site.sites):
        row = [site, f"{by_site.rows[k]:,}", "", "", "", ""]
        if not np.isnan(by_site.gap[k]).all():
            j = np.nanargmax(np.abs(by_site.gap[k]))
            sd = by_site.sd[k, j]
            estimate = [to_scale(by_site.mean[k, j], sd), to_scale(sd, sd)]
            row[2:] = [by_site.names[j], *estimate, f"{by_site.gap[k, j]:+.1f}"]
        rows.append(row)
    return rows


def _estimate_facts(estimate: Estimate) -> list[str]:
    facts = [f"{len(estimate.draws):,} draws", f"ESS {estimate.ess:,.0f}"]
    if estimate.pareto_k == -np.inf:
        facts.append("even weights")
    elif estimate.pareto_k is not None:
        facts.append(f"Pareto k {estimate.pareto_k:.2f}")
    return facts


def _run_facts(record: Parts) -> list[str]:
    """How long the method ran, in its own unit. Nothing for a draws-only one."""
    if record.sites:
        return [f"{_counted(record.rounds, 'round trip')} to the sites"]
    if record.history:
        return [f"{_counted(len(record.history), 'round')} of updates"]
    if record.sweeps:
        return [f"{_counted(record.sweeps, 'sweep')} over the rows"]
    if record.rounds:
        return [_counted(record.rounds, "evaluation round")]
    return []


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def _shards_line(shards: Sequence[ShardReport]) -> str:
    samplers = list(dict.fromkeys(shard.sampler for shard in shards))
    size = f"Shards: {len(shards)}, holding {sum(shard.rows for shard in shards):,} rows"
    # fmax and fmin pass over the NaN of a shard that could not run.
    worst_rhat = np.fmax.reduce([shard.rhat for shard in shards])
    if samplers == [NO_SAMPLER]:
        return f"{size}; none had to sample, as there is one mode. R-hat {worst_rhat:.3f}"
    least_ess = np.fmin.reduce([shard.ess for shard in shards])
    facts = [
        f"sampler {' and '.join(samplers)}",
        f"worst R-hat {worst_rhat:.3f}",
        f"least ESS {least_ess:,.0f}",
    ]
    divergences = sum(shard.divergences for shard in shards)
    if "nuts" in samplers:  # walnutpie, whose trajectories may diverge unseen
        if divergences:
            facts.append(f"at least {divergences} divergences")
        else:
            facts.append("divergences not reported")
    elif samplers != ["emcee"]:  # which follows no trajectories
        facts.append(f"{divergences} divergences")
    return f"{size}; {', '.join(facts)}"


def _extras_lines(extras: ModelExtras) -> list[str]:
    lines = []
    if extras.log_evidence is not None:
        lines.append(f"Log marginal likelihood: {extras.log_evidence:.2f}")
    if extras.loo is not None:
        lines.append(f"Leave-one-out log predictive density: {extras.loo.sum():.2f}")
    if extras.local and extras.local.groups:  # sites keep their groups' effects to themselves
        kind = f"Effects by {extras.grouping}" if extras.grouping else "Local parameters"
        lines.append(f"{kind} of {len(extras.local.groups):,} groups are in `.local`.")
    return lines
