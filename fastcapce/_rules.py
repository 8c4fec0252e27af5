"""The rules by which a conditional fit adapts to its data, as switches."""

from typing import NamedTuple


class Rules(NamedTuple):
    """Every fit has them all on. The ablation benchmark turns off one at a time."""

    # The instruments.
    instrument_cap: bool = True
    effective_sample_size: bool = True
    instruments_for_each_covariate: bool = True
    covariate_screening: bool = True
    # The priors.
    linear_models: bool = True
    polynomial_models: bool = True
    breaks: bool = True
    free_constant: bool = True
    widened_prior: bool = True
    # The noise.
    efficient_weights: bool = True
    weights_in_instruments: bool = True
    point_mass_check: bool = True
    robust_weighting_matrix: bool = True
    second_gmm_step: bool = True
    many_instrument_correction: bool = True
    first_stage_conditioning: bool = True
    # Growth.
    nuisance_growth: bool = True
    effect_growth: bool = True
    knots_at_breaks: bool = True
