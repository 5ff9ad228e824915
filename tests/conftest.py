import os
from pathlib import Path

import numpy as np
import pytest

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def cases():
    """The folder of outside data, which is not part of the repository."""
    folder = os.environ.get("CVXPSDP_CASES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CVXPSDP_CASES to the folder of outside cases")
    return Path(folder)


@pytest.fixture
def svd_shapes(monkeypatch):
    """The shape of each matrix whose SVD is taken during the test."""
    shapes, svd = [], np.linalg.svd

    def recording(M, **options):
        shapes.append(M.shape)
        return svd(M, **options)

    monkeypatch.setattr(np.linalg, "svd", recording)
    return shapes
