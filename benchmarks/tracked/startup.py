"""A new process: the import, and the first fit with the kernels' cache warm and empty."""

import subprocess
import sys

FIRST_FIT = """
import numpy as np
from fastcapce import ParametricCAPCE
z, w, u = np.random.default_rng(0).normal(size=(3, 1000))
x = z + u
ParametricCAPCE().fit(outcome=x * x + x * w + u, treatment=x, instrument=z, covariates=w)
"""
EMPTY_CACHE = """
import os, tempfile
cache = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = cache.name
"""


class Startup:
    number = 1
    repeat = 3
    rounds = 1

    def setup(self):
        subprocess.run([sys.executable, "-c", FIRST_FIT], check=True)

    def timeraw_import(self):
        return "import fastcapce"

    def timeraw_warm_fit(self):
        return FIRST_FIT

    def timeraw_cold_fit(self):
        return FIRST_FIT, EMPTY_CACHE
