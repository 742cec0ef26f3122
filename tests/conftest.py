from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """Real data that is not distributed with the project."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the data sets in ../shared")
    return folder
