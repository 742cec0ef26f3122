"""Models written in Stan. They run through stanli, which needs no C++ compiler.

source.py        reads the program's blocks and declarations
stochastic.py    rewrites the one kind of constraint that stanli lacks
entries.py       matches the data to them
conditioned.py   the program with its data
rounding.py      puts rounded draws back on their constraints
library.py       calls stanli
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from combine.core.errors import InputError
from samplers.models.programs.language import Conditioned, Data
from samplers.models.programs.program import Program
from samplers.models.programs.stan import entries, source
from samplers.models.programs.stan.conditioned import Compiled, CompiledProgram, ConditionedStan
from samplers.models.programs.stan.library import compile_program
from samplers.models.programs.stan.stochastic import with_stand_ins


class StanModel(Program):
    """A Stan program, as it is, to be split by its rows.

    The program is compiled at once, and the result travels with the model, so a worker needs no
    file. Its print() statements are skipped. Sizes such as `N` may be left out of the data, if an
    array shows them. As in Stan, `~` drops constants, so the model gives no evidence.

    Args:
        path: the program's file. `#include` looks in the same folder.
        rows: the entries of the data that have a value for each row. By default they are inferred.
        group: the entry of the data that gives each row's group, numbered from 1. The parameters
            that each group has are then integrated out. If every array has a value for each
            group, it may name their count.

    Raises:
        InputError: stanli is not installed, or the file cannot be read or does not compile. Or the
            program has no parameters, has tuples or complex numbers among its data or parameters,
            or draws random numbers in its transformed data.

    Example:
        >>> import pathlib, tempfile
        >>> code = '''
        ... data { int N; vector[N] y; }
        ... parameters { real mu; }
        ... model { y ~ normal(mu, 1); }
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "mean.stan")
        ...     _ = path.write_text(code)
        ...     model = StanModel(path)
        >>> model
        StanModel('mean.stan')
    """

    compiles_by_shape = False
    is_normalised = False
    first_index = 1

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        rows: Sequence[str] | None = None,
        group: str | None = None,
    ) -> None:
        super().__init__(rows=rows, group=group)
        code = _read(path)
        self.path = Path(path)

        # The text as it was written comes first, so that an error shows the author's own lines.
        compile_program(code, self.path)
        blocks = source.read_blocks(code, self.path.parent)
        _require_fit_to_split(blocks, self.path)
        self._code = source.write_program(blocks)  # with its includes, and without comments

        generated = blocks.get("generated quantities", "")
        generating = None
        if source.has_compound_types(generated):
            reason = "stanli cannot report tuples or complex numbers"
            warnings.warn(f"The generated quantities are left out: {reason}.", stacklevel=2)
        elif generated.strip():
            generating = self._compiled(source.without(blocks, "model"))

        self._program = CompiledProgram(
            density=self._compiled(source.without(blocks, "generated quantities")),
            transforms=self._compiled(source.transforms_only(blocks)),
            generating=generating,
            parameters=source.read_declarations(blocks["parameters"]),
        )

    def __repr__(self) -> str:
        return f"StanModel({self.path.name!r})"

    def _compiled(self, blocks: Mapping[str, str]) -> Compiled:
        code = source.write_program(with_stand_ins(blocks))
        mir = compile_program(code, self.path)
        return Compiled(mir, source.read_declarations(blocks.get("data", "")))

    def _selected(self, data: Data) -> dict[str, Any]:
        return entries.select(self._program.density.data, data)

    def _conditioned(self, data: Data) -> Conditioned:
        return ConditionedStan(self._program, data)


def _read(path: object) -> str:
    remedy = "Give StanModel the path of a .stan file."
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A {type(path).__name__} is not a path. {remedy}")
    try:
        return source.read_text(Path(path))
    except OSError as error:
        if "{" in str(path):
            raise InputError(f"This looks like Stan code, not a path. Save it. {remedy}") from None
        raise InputError(f"Cannot read {path}: {error.strerror}. {remedy}") from None


def _require_fit_to_split(blocks: Mapping[str, str], path: Path) -> None:
    if not source.read_declarations(blocks.get("parameters", "")):
        raise InputError(
            f"{path} has no parameters, so there is nothing to infer. Declare the unknowns in a "
            "parameters block."
        )

    random = source.random_functions(blocks.get("transformed data", ""))
    if random:
        raise InputError(
            f"{path} calls {random[0]} in its transformed data, so each shard would draw other "
            "numbers and have another model. Draw them beforehand, and pass them as data."
        )
