import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings and vectors, which are not ours to ship."""
    folder = os.environ.get("SDRQD_TEST_DATA")
    if not folder:
        pytest.skip("SDRQD_TEST_DATA is not set, so the public recordings are not available")
    return Path(folder)
