"""The settings and the estimators of the paper's experiments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastcapce import (
    NTSLS,
    PTSLS,
    RKHSCAPCE,
    Estimator,
    KernelIV,
    ParametricCAPCE,
    SieveCAPCE,
    _checks,
)
from fastcapce.simulation import _designs
from fastcapce.simulation._designs import Draw

# Whether the effect is exponential, the confounder's weight, and whether f(w) multiplies that.
SETTINGS = {
    "A": (False, 50, True),
    "B": (True, 25, True),
    "C": (False, 50, False),
    "D": (True, 50, False),
    "E": (False, 10, True),
    "F": (True, 5, True),
}


@dataclass(frozen=True)
class _PaperDesign:
    setting: str

    def __call__(self, n: int, rng: np.random.Generator) -> Draw:
        exponential, weight, interacts = SETTINGS[self.setting]
        z, h, e1, e2, e3 = rng.uniform(-1, 1, (5, n))
        w = h + e1
        x = z + w + h + e2
        noise = weight * h * (w * w * (1 + w * (1 + w * (1 + w))) if interacts else 1) + e3
        truth = np.exp(x + w) if exponential else 20 * x + w + 1
        mean = truth if exponential else 10 * x * x + w * x + x + w
        return Draw(outcome=mean + noise, treatment=x, instrument=z, covariates=w, truth=truth)


def paper_design(
    setting: str, *, two_samples: bool = False
) -> Callable[[int, np.random.Generator], Draw]:
    """Return one of the paper's settings, as a function of a size and a random generator.

    With z, h and the errors independent and uniform on (−1, 1), w = h + e₁ and x = z + w + h + e₂.
    Settings A, C and E have y = 10x² + wx + x + w + kh + e₃ with k = 50f, 50 and 10f, and B, D and
    F have y = exp(x + w) + kh + e₃ with k = 25f, 50 and 5f, where f = w⁵ + w⁴ + w³ + w².

    Parameters
    ----------
    setting : {"A", "B", "C", "D", "E", "F"}
    two_samples : bool
        Whether the outcome comes from a second sample.

    Examples
    --------
    >>> import numpy as np
    >>> draw = paper_design("A")(5, np.random.default_rng(0))
    >>> np.allclose(draw.truth, 20 * draw.treatment + draw.covariates + 1)
    True
    """
    _checks.choice("setting", setting, tuple(SETTINGS))
    design = _PaperDesign(setting)
    return _designs.two_samples(design) if two_samples else design


def paper_estimators(**options: Any) -> dict[str, Estimator]:
    """Return the paper's six estimators as it sets them up, each given any further `options`.

    Examples
    --------
    >>> paper_estimators()["P-CAPCE"]
    ParametricCAPCE(terms=['1', 'w', 'x'], equation='marginal', z0=-1)
    """
    options = {"equation": "marginal", **options}
    return {
        "PTSLS": PTSLS(["1", "w", "x", "w*x", "x^2"], **options),
        "NTSLS": NTSLS(2, **options),
        "Kernel IV": KernelIV(**options),
        "P-CAPCE": ParametricCAPCE(["1", "w", "x"], z0=-1, **options),
        "S-CAPCE": SieveCAPCE(2, z0=-1, bounds=[(-4, 4), (-2, 2)], **options),
        "RKHS CAPCE": RKHSCAPCE(z0=-1, **options),
    }
