import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real networks, files and right answers."""
    folder = os.environ.get("POSLUMP_DATA")
    if not folder or not Path(folder, "answers").is_dir():
        pytest.skip("POSLUMP_DATA does not name the data folder")
    return Path(folder)
