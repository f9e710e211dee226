import gc
import importlib.util
import os
from pathlib import Path

import hypothesis
import pytest

# The references' matrices are small, so BLAS's other threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

hypothesis.settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # Spares every later collection the libraries' million objects.


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("TSSS_DATA"):
        pytest.skip("TSSS_DATA does not name the folder of real data")
    return Path(os.environ["TSSS_DATA"])


@pytest.fixture(params=["dense", "frontal", "cholmod", "scipy", "parts"])
def solver(request, monkeypatch):
    """Sets what solver="auto" means."""
    if request.param == "cholmod" and not importlib.util.find_spec("sksparse"):
        pytest.skip("scikit-sparse is not installed")
    monkeypatch.setenv("TSSS_SOLVER", request.param)
    return request.param


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def simd_level(request):
    from tsss import _core

    if request.param not in _core.simd_levels():
        pytest.skip("this machine lacks that SIMD level")
    before = _core.simd_level()
    _core.set_simd_level(request.param)
    yield
    _core.set_simd_level(before)


@pytest.fixture
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
