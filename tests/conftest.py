import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests import shapes

jax.config.update("jax_num_cpu_devices", 2)
# These programs are small, and take far longer to optimise than to run.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
shapes.enforce()
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=10,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Let the workers share what they compile, and keep each to one core."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if hasattr(config, "cache"):
        # Commands, even in a subprocess, then leave the user's own cache alone.
        folder = str(config.cache.mkdir("jax"))
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    else:
        os.environ["LOOSJAX_NO_CACHE"] = "1"


@pytest.fixture
def compilations():
    """A list that grows by one each time XLA compiles a program."""
    seen = []

    def listen(event, *args, **kwargs):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(kwargs.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
