"""Settings for the tests."""

import gc
import os
from importlib.metadata import entry_points

import jax
import matplotlib
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
if "XLA_FLAGS" not in os.environ and not entry_points(group="jax_plugins"):
    # Most of the tests' time is compilation, which these halve. Set XLA_FLAGS, even to nothing, to
    # test the code that users get. For a GPU, XLA compiles some derivatives wrongly at level 0.
    flags = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    older_emitters = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = flags + older_emitters
gc.set_threshold(100_000)  # tracing keeps the collector busy
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")
