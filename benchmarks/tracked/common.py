"""The profile, and the data that the suite shares."""

import os
import warnings
from abc import ABC, abstractmethod

import numpy as np

from fastcapce import IdentificationWarning
from fastcapce.simulation import paper_design

FULL = os.environ.get("FASTCAPCE_PROFILE") == "full"


def draw(n, seed=0):
    # The paper's forms warn on its own settings, and that is not what is measured.
    warnings.simplefilter("ignore", IdentificationWarning)
    return paper_design("A")(n, np.random.default_rng(seed))


class Timed(ABC):
    """Times and measures `self.run`, which `setup` has called once so that it is compiled."""

    repeat = (3, 10, 1.0)
    warmup_time = 0

    @abstractmethod
    def prepare(self, *params):
        """Return the function to measure."""

    def setup(self, *params):
        self.run = self.prepare(*params)
        self.run()

    def time_run(self, *params):
        self.run()

    def peakmem_run(self, *params):
        self.run()
