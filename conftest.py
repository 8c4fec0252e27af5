"""Test settings, shared by the tests and the doctests."""

import os

from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=3 if os.environ.get("NUMBA_DISABLE_JIT") == "1" else 40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
