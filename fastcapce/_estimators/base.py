"""The methods that all estimators share: those that read data, and `save`."""

import copy
import numbers
import os
from abc import abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from fastcapce import _checks
from fastcapce._checks import suggests_keywords
from fastcapce._data.coding import code_tables
from fastcapce._data.frame import ModelFrame
from fastcapce._data.framing import build_frame
from fastcapce._data.roles import Resolved, RoleArguments, resolve
from fastcapce._data.specification import Specification, tied_to_treatment
from fastcapce._data.tables import as_table
from fastcapce._estimators.arguments import SharedArguments, require_one_equation
from fastcapce._estimators.auxiliary import AuxiliaryRegressions
from fastcapce._estimators.each import EachFit
from fastcapce._estimators.routing import ROLES, Routed, either_weights, with_x_and_y
from fastcapce._estimators.scoring import held_out, moment_score
from fastcapce._features.links import LINKS
from fastcapce._inference.assess import assess
from fastcapce._inference.assess_two_steps import assess_two_steps
from fastcapce._moments.shared_sums import SharedSums
from fastcapce._results.answers import Results
from fastcapce._results.fitted import Fitted
from fastcapce._results.fitted_models import FittedModels
from fastcapce._results.sketch import Sketch
from fastcapce._selection.conditional import fit_conditional
from fastcapce._selection.control_function import TwoSteps, fit_control_function
from fastcapce._selection.covariates import CovariateFunctions, Resolution
from fastcapce._selection.growth import Specify
from fastcapce._selection.plan import Fit, Options, Rules
from fastcapce._selection.terms import require_few_terms
from fastcapce._storage import archive, files
from fastcapce._storage.pickles import Pickled
from fastcapce._threads import threads

if TYPE_CHECKING:
    import pandas


@dataclass(eq=False, repr=False)
class Estimator(SharedArguments, Results, Routed, Pickled):
    """The base of every estimator.

    Parameters
    ----------
    equation : {"auto", "conditional", "marginal", "control_function"}
        "marginal" is the paper's form, whose first stage uses the instruments alone. A control
        function sees more of a curve, but assumes that the law of the first stage's residual does
        not follow the instruments. "auto" is conditional; or marginal if `outcome_data` lacks the
        covariates; or under a link, the control function.
    link : {"identity", "log", "logit", "probit"}
        For a count or other outcome of zero or more, and for one from 0 to 1. The terms are then
        those of the effect on the link's scale, and every answer is on the outcome's.
    instrument_degree : int, optional
        The degree of the first stage in the instruments. None chooses. With `weighting="none"`
        too, named terms get plain two-stage least squares, however many the instruments are;
        and a control function is the textbook two-step estimate.
    penalty : "auto", float or dict
        A number fixes the penalty. The marginal kernel estimators also take a dict.
    weighting : {"auto", "none"}
        "auto" gives a conditional CAPCE fit efficient weights where the errors' variance depends
        on the covariates or instruments, and weights clearly help. If the terms are wrong, weights
        change which average is estimated.
    z0 : float or sequence of float, optional
        The marginal equation's reference instrument; by default the smallest value.
    inference : {"analytic", "bootstrap", None}
    covariance : {"robust", "corrected", "classical"}
        What analytic inference puts in `cov_`. "robust" is HC0 or CR0, and its intervals allow for
        each unit's leverage. "corrected" is HC1 or CR1, with plain t intervals, as fixest and
        reghdfe print. "classical" supposes independent errors of one variance.
    n_bootstrap : int
    missing : {"raise", "drop"}
    random_state : int, Generator, RandomState or None
        Seeds all randomness. Each fit draws its seed from a generator, or for None, afresh, and
        keeps it in ``settings_["random_state"]``.
    n_threads : int, optional
        By default, as many as the process's limits allow. -1 is every core, and -2 all but one.
        Results do not depend on it.
    """

    _rules: ClassVar[Rules] = Rules()  # A benchmark's subclass may switch some off.

    @suggests_keywords
    def fit(
        self,
        data: Any = None,
        y: Any = None,
        *,
        outcome: Any = None,
        treatment: Any = None,
        instrument: Any = None,
        covariates: Any = None,
        controls: Any = None,
        weights: Any = None,
        clusters: Any = None,
        absorb: Any = None,
        outcome_data: Any = None,
        endogenous: Any = None,
        formula: str | None = None,
        sample_weight: Any = None,
    ) -> Self:
        """Fit the effect. Each role is an array, or column names in `data`.

        Parameters
        ----------
        data : pandas, Polars or Arrow table, or dict of arrays, optional
            A Polars LazyFrame, a DuckDB relation, an Arrow dataset or a Dask frame is streamed,
            and need not fit in memory. A Dask frame stays on the workers of any open Client.
        y : array_like, shape (n,), optional
            The outcome, as scikit-learn passes it. If no role then names a column of `data`, those
            are the covariates. A matrix's columns are named by their numbers.
        outcome, treatment : str or array_like, shape (n,)
        instrument : str, list of str or array_like, shape (n,) or (n, k)
            A string is a column's name, or else a term in the columns, such as ``"qob*yob"``.
        covariates : str, list of str or array_like, shape (n,) or (n, d), optional
            Variables that may modify the effect. Text and categories become indicators.
        controls : str, list of str or array_like, optional
            Variables that are only adjusted for, linearly. These may be terms too.
        weights, clusters : str or array_like, shape (n,), optional
            Observation weights, and the labels of groups whose errors are dependent. Two columns
            of labels give two-way clusters. With two samples, a name that both tables have, or a
            pair with one entry for each.
        absorb : str, list of str or array_like, shape (n,) or (n, e), optional
            The labels, of any type, of fixed effects. Rows that are alone in a level are dropped.
            With two samples, names that both tables have, or a pair of arrays.
        outcome_data : table, optional
            A second sample, with the outcome, the instruments and the controls, and for the
            conditional equation, the covariates.
        endogenous : str, list of str or array_like, optional
            More columns that are confounded. They enter linearly, and each needs an instrument.
        formula : str, optional
            ``"y ~ controls | effects | x + endogenous ~ instruments"``, in fixest's grammar and in
            place of those six roles. The effects may be left out.
        sample_weight : optional
            scikit-learn's name for `weights`.

        Returns
        -------
        self
        """
        self._state = None
        seed = self._check_options()
        roles = RoleArguments(
            data,
            outcome,
            treatment,
            instrument,
            covariates,
            controls,
            either_weights(weights, sample_weight),
            clusters,
            outcome_data,
            absorb,
            endogenous,
        )
        with threads(self.n_threads):
            resolved = resolve(with_x_and_y(roles, y, formula).under(formula), self.equation)
            return self._fit_resolved(resolved, formula, seed)

    @suggests_keywords
    def fit_each(
        self,
        data: Any,
        *,
        outcome: Any = None,
        by: Any = None,
        treatment: Any = None,
        instrument: Any = None,
        covariates: Any = None,
        controls: Any = None,
        weights: Any = None,
        clusters: Any = None,
        absorb: Any = None,
        endogenous: Any = None,
        formula: str | None = None,
    ) -> FittedModels[Self]:
        """Fit a copy of this estimator for each outcome in each group, reading the table once.

        A fit that fails becomes a row with its error, and each kind of warning is raised once.

        Parameters
        ----------
        data : table
        outcome : str or list of str
            A formula lists them instead, as in ``"clicks + sales ~ 1 | price ~ discount"``.
        by : str, list of str or array_like, shape (n,), optional
            The groups' labels. Several columns give a group for each combination.
        treatment, instrument, covariates, controls, weights, clusters, absorb, endogenous, formula
            As for `fit`.

        Returns
        -------
        FittedModels
            A mapping by outcome; by label, for one outcome; or by (outcome, label).

        Examples
        --------
        >>> import fastcapce
        >>> z, u = np.random.default_rng(0).normal(size=(2, 20_000))
        >>> x, shop = z + u, np.arange(20_000) % 2
        >>> data = {"y": x + x * shop + u, "x": x, "z": z, "shop": shop}
        >>> fits = fastcapce.TSLS().fit_each(data, formula="y ~ 1 | x ~ z", by="shop")
        >>> fits.tidy()["estimate"].round(1).tolist(), fits[1].n_obs_
        ([1.0, 2.0], 10000)
        """
        given = treatment, instrument, covariates, controls, weights, clusters
        roles = RoleArguments(data, outcome, *given, None, absorb, endogenous)
        each = EachFit(copy.copy(self), self._check_options())
        with threads(self.n_threads):
            found = each.run(roles, formula, by)
        found._warn_once_of_each()
        return found

    def score(self, data: Any, y: Any = None, *, sample_weight: Any = None, **roles: Any) -> float:
        """Judge the fitted effect on held-out rows, by the instruments' moments. Higher is better.

        It is minus the mean square of what the instruments and covariates still predict of the
        residual, and so near zero for the true effect. Compare models that have the same roles.

        Parameters
        ----------
        data : table
            It holds the model's columns by name. Its clusters, effects and controls' levels may be
            new, as the controls are adjusted for afresh.
        y : array_like, shape (n,), optional
            The outcome, if `data` lacks it.
        sample_weight, **roles
            Any of those of `fit`, in place of the model's own.
        """
        _checks.require_known(roles, ROLES, TypeError)
        if sample_weight is not None:
            roles["weights"] = either_weights(roles.get("weights"), sample_weight)
        with threads(self.n_threads):
            return moment_score(self._estimands, held_out(self._fitted, data, y, roles))

    def _fit_resolved(
        self, resolved: Resolved, formula: str | None, seed: int, shared: SharedSums | None = None
    ) -> Self:
        solved = self._solve(self._read(resolved, shared), seed)
        frame, solution, *_ = solved
        if not np.isfinite(solution.coef).all():
            raise ValueError("the estimate overflows in these units. Rescale the columns.")
        self._warn_of_unused(solution)
        sketch = Sketch.of(frame, solution.moments)
        asked = self.inference, self.covariance, self.n_bootstrap, seed
        if isinstance(solved, TwoSteps):
            basis, equation = solved.second.basis, "control_function"
            coef, chosen, assessed, response = assess_two_steps(solved, *asked)
        else:
            basis, equation = solution.basis, "conditional" if frame.conditional else "marginal"
            coef, chosen, response = solution.coef, solution.settings, None
            assessed = assess(frame, solution, *asked)
        settings = {"equation": equation, **chosen}
        if seed != self.random_state:
            settings["random_state"] = seed
        if self.inference == "bootstrap" or (self.inference and solution.errors):
            settings["covariance"] = self._covariance_name(frame)
        self._state = Fitted(
            basis=basis,
            coef=coef,
            response=response,
            sketch=sketch,
            n_obs=frame.design.n_rows,
            settings=settings,
            groups=frame.groups,
            specification=Specification.of(formula, frame.given),
            terms_of=self._TERMS_OF,
            **assessed._asdict(),
        )
        return self

    @suggests_keywords
    def balance(
        self, data: Any, columns: Any, *, instrument: str | None = None
    ) -> "pandas.DataFrame":
        """Regress some columns on the instrument. If it is as good as random, it predicts none.

        Each regression has the model's controls, covariates, effects, weights and clusters.

        Parameters
        ----------
        data : table
            It holds the model's columns by name, and those to check.
        columns : str or list of str
            Things that were settled before the instrument was. Labels get a row for each level.
        instrument : str, optional
            Which one's coefficient to report, if there are several.

        Returns
        -------
        DataFrame
            Indexed by column, with `estimate`, `std_error` and `p_value` as in `linear_estimates`.
        """
        with threads(self.n_threads):
            rows = self._auxiliary(data).balance(columns, instrument)
        return _by_column(rows, ["estimate", "std_error", "p_value"])

    @suggests_keywords
    def compliers(self, data: Any, columns: Any) -> "pandas.DataFrame":
        """Describe those whose binary treatment follows the binary instrument.

        This supposes that no one does the opposite. Where the instrument's odds vary with what the
        model adjusts for, rows count by its variance there, as in two-stage least squares.

        Parameters
        ----------
        data, columns
            As for `balance`. These columns may be in the model.

        Returns
        -------
        DataFrame
            Indexed by column: its mean among `compliers` and `everyone`, and the first's
            `std_error`.
        """
        with threads(self.n_threads):
            rows = self._auxiliary(data).compliers(columns)
        return _by_column(rows, ["compliers", "everyone", "std_error"])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model atomically, to a file without pickle that `load` reads."""
        if (name := archive.name_of(self)) is None:
            raise TypeError(
                f"a {type(self).__name__} is not one of fastcapce's classes. Use pickle."
            )
        parameters = self.get_params()
        if not isinstance(self.random_state, int | np.integer | None):  # A generator is not data.
            parameters["random_state"] = self._fitted.settings.get("random_state")
        files.write(archive.Contents(name, parameters, self._fitted), Path(path))

    @abstractmethod
    def _solve(self, frame: ModelFrame, seed: int) -> Fit | TwoSteps:
        """Choose a basis and call a solver."""

    @property
    def _is_linear(self) -> bool:
        return self._TERMS_OF == "model"

    def _read(self, resolved: Resolved, shared: SharedSums | None) -> ModelFrame:
        linear, two_steps = self._is_linear, self._has_control_function()
        adjusted = any(own.role == "covariate" for own in resolved.variables)
        any_pilot = linear or (self._is_textbook() and not (adjusted or two_steps))
        drop, width = self.missing == "drop", self._features_per_covariate()
        coded = code_tables(resolved, drop, width, any_pilot=any_pilot, shared=shared)
        if two_steps:
            require_one_equation(coded)
        if not linear and (tied := tied_to_treatment(coded.variables)):
            raise ValueError(
                f"endogenous {tied[0]!r} is a function of the treatment. To let the effect vary, "
                "use covariates and terms; or for the coefficients as written, use TSLS."
            )
        require_few_terms(getattr(self, "terms", None), coded.queried)
        in_their_units = isinstance(self.penalty, dict) and "lambda3" in self.penalty
        if not (in_their_units or isinstance(self.penalty, numbers.Real)):
            coded = coded._replace(design=coded.design.evenly_weighted())
        frame = build_frame(coded, recodes=self._may_recode())
        if shared is not None:
            shared = shared.for_pilot(frame.design.samples.outcome.pilot)
            frame = replace(frame, design=replace(frame.design, shared=shared))
        return replace(frame, control_function=True) if two_steps else frame

    def _auxiliary(self, data: Any) -> AuxiliaryRegressions:
        fitted, drops = self._fitted, self.missing == "drop"
        splines = fitted.terms_of in (None, "effect") and fitted.settings["equation"] != "marginal"
        return AuxiliaryRegressions(fitted, as_table(data), drops, self.covariance, splines)

    def _features_per_covariate(self) -> int:
        """Return the fewest that a covariate's column adds to a conditional fit.

        That is at least itself, and its product with an instrument or its term.
        """
        return 2

    def _is_textbook(self) -> bool:
        """Tell whether this is plain two-stage least squares, with nothing left to choose."""
        return False

    def _may_recode(self) -> bool:
        """Tell whether no argument speaks of single columns, so that the fit may recode them."""
        return False

    def _solve_flexible(
        self, frame: ModelFrame, specify: Specify, *, own_form: bool
    ) -> Fit | TwoSteps:
        """Fit a sieve or a kernel, by any equation but the marginal one."""
        start = Resolution() if own_form else Resolution.for_given_form(frame)
        functions = CovariateFunctions(frame, self._rules, start)
        return self._solve_plans(functions, specify, own_form=own_form)

    def _solve_plans(
        self, functions: CovariateFunctions, specify: Specify, *, own_form: bool
    ) -> Fit | TwoSteps:
        weighted = self.weighting == "auto"
        textbook = not weighted and self.instrument_degree is not None
        options = Options(
            self._rules, weighted and self._rules.efficient_weights, textbook, own_form
        )
        if functions.frame.control_function:
            return fit_control_function(functions, specify, options, LINKS[self.link])
        return fit_conditional(functions, specify, options)


def _by_column(rows: dict[str, dict[str, float]], columns: list[str]) -> "pandas.DataFrame":
    import pandas

    index = pandas.Index(list(rows), name="column")
    return pandas.DataFrame(list(rows.values()), index, columns, dtype=np.float64)


def load(path: str | os.PathLike[str]) -> Estimator:
    """Read a model that `save` wrote. The file is data alone, so reading it runs no code.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Estimator
        A fitted estimator, of the class that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved model, or is from a later release's format.
    """
    with Path(path).open("rb") as file, archive.reading(path):
        name, parameters, fitted = files.read(file)
        model: Estimator = archive.ESTIMATORS[str(name)](**parameters)
        model._check_options()
    model._state = fitted
    return model
