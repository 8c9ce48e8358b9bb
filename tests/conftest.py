import os

import jax
import matplotlib
import pytest

matplotlib.use("Agg")

#: Options with which XLA compiles faster, and makes slower code.
HURRIED = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    HURRIED["xla_cpu_use_fusion_emitters"] = False


def pytest_configure(config):
    """The tests are mostly compilation, so XLA is told to hurry, unless XLA_FLAGS is set."""
    # The workers inherit this. Their BLAS threads would only take turns on the same cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    flags = " ".join(f"--{name}={value}".lower() for name, value in HURRIED.items())
    os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this run, shared by its workers and the processes that they start."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """It would add up to gigabytes, and the cache above brings back what is needed again."""
    yield
    jax.clear_caches()


@pytest.fixture(params=["pl4", "cpm"])
def method(request):
    """One method of each kind."""
    return request.param


def pytest_itemcollected(item):
    """In the modules that take longest, the second method is left to the slow tests."""
    longest = (
        "bands",
        "bound_states",
        "derivatives",
        "levels",
        "perturbations",
        "potentials",
        "ranges",
        "resonances",
        "sturm_liouville",
    )
    second = hasattr(item, "callspec") and item.callspec.params.get("method") == "cpm"
    if second and item.path.stem.removeprefix("test_") in longest:
        item.add_marker(pytest.mark.slow)
