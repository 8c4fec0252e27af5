"""Test settings, shared by the tests and the doctests."""

import gc
import os

from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "usual",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("few", settings.get_profile("usual"), max_examples=3)
settings.register_profile("long", settings.get_profile("usual"), max_examples=800)
settings.load_profile("few" if os.environ.get("NUMBA_DISABLE_JIT") == "1" else "usual")


def pytest_collection_finish():
    """Keep the collector from walking all that the tests import, which takes it a second."""
    gc.freeze()
