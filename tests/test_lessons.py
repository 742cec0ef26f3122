"""Each lesson runs from top to bottom in a real kernel."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

LESSONS = sorted((Path(__file__).parents[1] / "docs" / "lessons").glob("*.ipynb"))


@pytest.mark.parametrize("number", range(1, 7))
def test_a_lesson_draws_its_pictures_and_ends_with_an_exercise(number, tmp_path):
    notebook = nbformat.read(LESSONS[number - 1], as_version=4)
    nbformat.validate(notebook)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in str(output.get("data")) for output in outputs) >= 2
    assert notebook.cells[-1].source.startswith("## Exercise")
