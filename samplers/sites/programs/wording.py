"""A model's code as text that is the same wherever it lies, whatever its comments and layout."""

import ast
import inspect
import textwrap
from functools import partial
from typing import Any


def of_stan(code: str) -> str:
    """From a program without comments."""
    lines = (" ".join(line.split()) for line in code.splitlines())
    return "\n".join(line for line in lines if line)


def of_function(function: Any) -> str:
    """Its own source. What it calls is compared by its values, at the centre."""
    while isinstance(function, partial) or callable(getattr(function, "fn", None)):
        function = function.func if isinstance(function, partial) else function.fn
    try:
        source = textwrap.dedent(inspect.getsource(function))
    except (OSError, TypeError):  # it was typed at a prompt, or is an object
        return getattr(function, "__name__", type(function).__name__)
    try:
        definition = ast.parse(source).body[0]
    except SyntaxError:  # a lambda in the middle of a statement
        return " ".join(source.split())
    if isinstance(definition, ast.FunctionDef) and ast.get_docstring(definition):
        definition.body = definition.body[1:]
    return ast.unparse(definition)
