"""Settings and fixtures that every test shares."""

import os
import pathlib
import tempfile

import hypothesis
import jax
import jaxtyping
import pytest

from tests import shapes

shapes.install()

_PLAIN_COMPILATION = (
  "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
  "--xla_cpu_parallel_codegen_split_count=1"
)

hypothesis.settings.register_profile(
  "quick", max_examples=20, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_configure(config):
  """The tests are nearly all compilation, so compile plainly and only once.

  Workers and the processes that tests start inherit these variables.
  """
  from jaxsvm.formats import files  # Only after `shapes` has hooked the imports.

  if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    cache = tempfile.TemporaryDirectory(prefix="jaxsvm-tests-")
    config.add_cleanup(cache.cleanup)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
  os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
  # A test that moves the user's cache folder should not compile the searches again.
  os.environ.setdefault("NUMBA_CACHE_DIR", files.cache_folder("numba"))
  os.environ["OPENBLAS_NUM_THREADS"] = "1"
  jax.config.update(
    "jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"]
  )
  jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
  if jax.__version__.startswith("0.10."):  # XLA aborts on a flag that it does not know.
    os.environ.setdefault("XLA_FLAGS", _PLAIN_COMPILATION)
  else:
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def shared():
  """The folder of real speech and sample files."""
  if not os.environ.get("JAXSVM_DATA"):
    pytest.skip("JAXSVM_DATA is unset: this test needs real speech or sample files")
  return pathlib.Path(os.environ["JAXSVM_DATA"])


@pytest.fixture
def x64():
  """Runs the test in float64."""
  with jax.enable_x64(True):
    yield


@pytest.fixture
def unchecked_shapes():
  """Lets arrays that an annotation forbids through, to test what a user then sees."""
  jaxtyping.config.update("jaxtyping_disable", True)
  yield
  jaxtyping.config.update("jaxtyping_disable", False)
