"""What a fit's diagnostics mean, in plain words."""

from fastcapce._inference.effective_f import WEAK_F
from fastcapce._inference.report import ChiSquaredTest, Diagnostics
from fastcapce._results.fitted import Fitted
from fastcapce._results.sketch import Support
from fastcapce._results.summary import Table
from fastcapce._warnings import listed

# Montiel Olea and Pflueger's critical value for one instrument and a bias of at most a tenth.
_STRONG_F = 23.1
_LEAST_SHOWN_P = 0.001


def on_variation(fitted: Fitted, support: Support, alpha: float) -> Table:
    """Say whether the effect varies with the treatment, and with the covariates."""
    report = fitted.diagnostics

    def verdict(name: str) -> str:
        if isinstance(test := getattr(report, name), ChiSquaredTest):
            found = "Yes" if test.p_value < alpha else "The data do not show that it does"
            return f"{found} ({_p(test)})."
        if fitted.uncertainty is None:
            return "Not tested, as the fit has no intervals."
        return _why_not(report, name, "Not tested") or "This model takes it to be the same."

    facts = {f"With {support.treatment}": verdict("constant_in_treatment")}
    if names := support.covariates:
        label = "the covariates" if len(names) > 1 or support.treatment in names else names[0]
        facts[f"With {label}"] = verdict("constant_in_covariates")
    return Table.of_facts("Does the effect vary?", facts)


def on_trust(report: Diagnostics, support: Support, alpha: float) -> Table:
    """Say whether the checks pass, and what none of them can show."""
    test, count = report.overidentification, len(report.warnings)
    misfit = test is not None and test.p_value < alpha
    if count:
        overall = f"Take care, and read the warning{'s' * (count > 1)} below."
    else:
        overall = "Take care: the data contradict the model." if misfit else "No check failed."
    agreement = _why_not(report, "overidentification", "Not tested")
    if test is not None:
        agreement = f"The data do not contradict the model ({_p(test)})."
        if misfit:
            agreement = f"Rejects ({_p(test)}). An instrument is invalid, or the form is wrong."
    robust = _why_not(report, "anderson_rubin", "None")
    if report.anderson_rubin is not None:
        pieces = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in report.anderson_rubin)
        robust = f"{pieces or 'Empty'}. This 95% set holds even if the instrument is weak."
    several = len(support.instruments) > 1
    assumed = (
        f"That {listed(support.instruments)} {'are' if several else 'is'} as good as random, and "
        f"move{'s' * (not several)} {support.outcome} only through {support.treatment}. No test "
        "can prove that."
    )
    facts = {
        "Overall": overall,
        "First-stage F": _strength(report),
        "Over-identification": agreement,
        "Anderson–Rubin set": robust,
        "Assumed": assumed,
    }
    return Table.of_facts("Can it be trusted?", facts)


def _strength(report: Diagnostics) -> str:
    f = report.first_stage_f if report.effective_f is None else report.effective_f
    word = "weak" if f < WEAK_F else "moderate" if f < _STRONG_F else "strong"
    shown = f"{f:,.1f}" if f < 1e6 else f"{f:.2g}"
    return f"{shown}, which is {word}. Under {WEAK_F:g} is weak, and over {_STRONG_F:.0f} strong."


def _why_not(report: Diagnostics, name: str, lead: str) -> str | None:
    reason = dict(report.undefined).get(name)
    return reason and f"{lead}: {reason}."


def _p(test: ChiSquaredTest) -> str:
    return f"p < {_LEAST_SHOWN_P}" if test.p_value < _LEAST_SHOWN_P else f"p = {test.p_value:.3f}"
