"""The additive kernel: Gaussian kernels of each column and of a few pairs, at several scales.

Each is held by its cosine modes on the column's splines, as in Solin and Särkkä (2020). Distance is
thus measured in knots, which suits a skewed column, and one set of features serves every scale.
"""

import numpy as np

from fastcapce._features.basis import Basis
from fastcapce._features.priors import Model, Prior
from fastcapce._first_stage.covariate_functions import CovariateFunctions
from fastcapce._rows.columns import TREATMENT
from fastcapce._sieves.block import joined_blocks
from fastcapce._sieves.blocks import BlockBuilder
from fastcapce._sieves.competitors import FLEXIBLE, FLEXIBLE_IN_W, Subset, competitors, effect_unit
from fastcapce._types import Flags, Floats, Integers

# The bandwidths, as the frequency at which each kernel's spectrum has fallen by e^½. Those past a
# column's splines are left out.
_SCALES = 3.0 ** np.arange(5)
_FAINT = 1e-3  # A mode with a smaller share of its kernel's spectrum is left out.
# The mean and the spread of what each adds to a log variance: being in the model; having a sharper
# scale by one step; being of some column, of one at one scale, or a product; and being a trend.
_SIZE, _SHARPER, _COLUMN, _COLUMN_SCALE = (-2.0, 4.0), (-2.8, 1.5), (0.0, 3.0), (0.0, 2.0)
_PRODUCT, _TREND = (-1.0, 2.5), (1.0, 3.0)


def additive_models(functions: CovariateFunctions) -> tuple[Basis, list[Model]]:
    """Return the features, and the kernel with and without an effect that bends in x."""
    builder = BlockBuilder(functions, None)
    block = joined_blocks([builder.polynomials(builder.trend_terms()), *builder.splines()])
    frequencies = np.sqrt((block.frequencies**2).sum(axis=1))
    spectra = np.exp(-0.5 * (frequencies / _SCALES[:, None]) ** 2) * (frequencies > 0)
    spectra[frequencies.max() < _SCALES] = 0.0
    spectra[0, frequencies == 0] = 1.0
    steps, modes = np.nonzero(spectra > _FAINT)
    root = effect_unit(functions.sample) * block.root[:, modes] * np.sqrt(spectra[steps, modes])
    involved = (block.degrees + block.frequencies)[modes] > 0
    prior = _prior(root, involved, steps, frequencies[modes] == 0)
    subsets = [
        Subset("additive gaussian, flat in the treatment", ~involved[:, TREATMENT], FLEXIBLE_IN_W),
        Subset("additive gaussian", np.ones(len(modes), bool), FLEXIBLE),
    ]
    return block.basis(), competitors(functions.sample, block, prior, involved, subsets)


def _prior(root: Floats, involved: Flags, steps: Integers, trend: Flags) -> Prior:
    at_scale = np.eye(len(_SCALES))[steps] * ~trend[:, None]
    by_both = (involved[:, :, None] * at_scale[:, None]).reshape(len(steps), -1)
    traits = [
        (np.ones((len(steps), 1)), _SIZE),
        (steps[:, None], _SHARPER),
        (involved, _COLUMN),
        (by_both, _COLUMN_SCALE),
        (involved.sum(axis=1, keepdims=True) > 1, _PRODUCT),
        (trend[:, None], _TREND),
        (np.eye(len(steps))[:, trend], _COLUMN_SCALE),
    ]
    mean, spread = np.repeat([b for _, b in traits], [t.shape[1] for t, _ in traits], axis=0).T
    return Prior(root, np.column_stack([t for t, _ in traits]), mean, spread)
