"""From a solution to its uncertainty and its diagnostics, in at most one more pass."""

from dataclasses import replace

from fastcapce._inference.bootstrap import bootstrap
from fastcapce._inference.hypotheses import anderson_rubin, overidentification
from fastcapce._inference.report import Diagnostics
from fastcapce._inference.strength import Strength
from fastcapce._inference.uncertainty import Uncertainty
from fastcapce._systems.solution import Solution
from fastcapce._warnings import warn


def assess(
    solution: Solution, inference: str | None, n_bootstrap: int, seed: int
) -> tuple[Uncertainty | None, Diagnostics]:
    """Measure uncertainty as `inference` asks, and warn of weak or missing identification."""
    system, basis = solution.system, solution.basis
    strength = Strength(system, basis)
    found = {}
    if inference is not None:
        wanted = {"weakest": strength.weakest_scores()} if strength.full_rank else {}
        if solution.errors is not None:
            wanted["moments"], errors = solution.errors()
            if inference == "analytic":
                wanted["coef"] = errors
        results = system.covariances(list(wanted.values()))
        found = dict(zip(wanted, results, strict=True))
    robust_f = strength.kleibergen_paap_f(found["weakest"]) if "weakest" in found else None
    problems = strength.problems(robust_f)
    for message, category in problems:
        warn(message, category)
    named = basis.directions is not None
    diagnostics = Diagnostics(
        first_stage_f=strength.first_stage_f,
        cragg_donald_f=strength.cragg_donald_f,
        n_instruments=strength.n_instruments,
        effective_df=solution.effective_df,
        n_dropped=system.layout.sample.n_dropped,
        n_terms=strength.n_terms if named else None,
        rank=strength.rank if named else None,
        kleibergen_paap_f=robust_f,
        overidentification=overidentification(solution, found["moments"])
        if "moments" in found
        else None,
        anderson_rubin=anderson_rubin(strength),
        warnings=tuple(message for message, _ in problems),
    )
    if inference == "bootstrap":
        draws, failures = bootstrap(solution, n_bootstrap, seed)
        return Uncertainty(solution.coef, None, draws, seed), replace(
            diagnostics, bootstrap_failures=failures
        )
    if "coef" not in found:
        return None, diagnostics
    if solution.bias_root is not None:
        found["coef"] += solution.bias_root @ solution.bias_root.T
    return Uncertainty(solution.coef, found["coef"], None, seed), diagnostics
