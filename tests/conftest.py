import gc
import os
from pathlib import Path

import jax
import pytest

from jaxsolve._base.backend import release_programs

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Nearly all of the suite's time goes on tracing and compiling, which these settings shorten.
# XLA aborts on a flag that it does not know, and later releases have lost their older emitters.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=1"
    + (" --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""),
)
gc.set_threshold(200_000)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """Between files, so that no test which counts compilations sees the caches cleared."""
    release_programs(most=0.4)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("JAXSOLVE_DATA")
    if not folder:
        pytest.skip("set JAXSOLVE_DATA to the folder of public data sets")
    return Path(folder)


@pytest.fixture
def as_a_script(tmp_path, monkeypatch):
    """An empty folder to work in, no screen, and no figure or precision left behind."""
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    was_x64 = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", was_x64)
    pyplot.close("all")
