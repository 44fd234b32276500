"""Weights that must themselves be estimated: covariate shift, selection bias and treatment effects.

Each function fits a classifier by cross-fitting, so that no row is weighed by a model that has seen it. The estimates
also fit the outcome and weigh only its errors (Chernozhukov et al., 2018). In large samples their error bars are then
valid although the weights are estimates, provided both fits are fair and the features hold all that drives the shift.

Features are ``[n, *any shape]``. ``classifier`` and ``regressor`` take unfitted models with scikit-learn's methods
(``fit``, and ``predict_proba`` or ``predict``); the default is a kernel model that needs no tuning.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.estimate import Estimate
from ..core.lineage import error_of_sum
from ..core.report import Report
from ..core.samples import WeightedSamples
from ..core.weights import Weights
from ..runtime.checks import check_values, first_index
from ..runtime.modes import sampling_mode
from ..runtime.seeds import seeded
from .learners import assign_folds, cross_fit, fit_classifier, fit_regressor
from .ratios import ArrayLike, as_tensor
from .verdict import estimate, judge, self_normalized

_FEWEST_IN_A_GROUP = 4


def log_propensities(
    features: ArrayLike, actions: ArrayLike, *, classifier: Any = None, folds: int = 5, seed: int | None = None
) -> Tensor:
    r"""Estimate :math:`\log \mu(a_i \mid x_i)` for a log that did not record it. Shape ``[n]``.

    Pass it as ``log_behavior``, best to :func:`doubly_robust`, whose error bar allows for estimated propensities.

    Example:
        >>> x = torch.randn(500, 1)
        >>> actions = (x[:, 0] > torch.randn(500)).long()
        >>> tis.offpolicy.log_propensities(x, actions).shape
        torch.Size([500])
    """
    x, dtype = _features("features", features)
    names, labels, counts = _column("actions", actions, x).unique(return_inverse=True, return_counts=True)
    check_values("actions", names, allow_neg_inf=False)
    _require_rows(f"action {float(names[counts.argmin()]):g}", int(counts.min()), least=2)
    with seeded(seed), sampling_mode():
        log_probabilities, _ = _classify(x, labels, classifier, folds)
    return log_probabilities.gather(1, labels[:, None])[:, 0].to(dtype)


def density_ratio(
    source: ArrayLike, target: ArrayLike, *, classifier: Any = None, folds: int = 5, seed: int | None = None
) -> WeightedSamples:
    r"""The ``source`` rows, weighted by :math:`p_{target}(x) / p_{source}(x)`: a classifier's odds between the two.

    Use the weights in a training loss. An ``expectation`` of the result takes them as exact, so for an error bar
    that allows for their estimation, use :func:`shifted_mean`.

    Example:
        >>> s = tis.offpolicy.density_ratio(torch.randn(2000), 0.5 + torch.randn(2000))
        >>> bool(0.4 < s.mean().value < 0.6)
        True
    """
    x, in_source, dtype = _stacked(source, target)
    with seeded(seed), sampling_mode():
        log_weights, _ = _log_odds(x, in_source, classifier, folds)
    return WeightedSamples(as_tensor(source), log_weights.to(dtype), report=judge(log_weights))


def shifted_mean(
    source: ArrayLike,
    outcomes: ArrayLike,
    target: ArrayLike,
    *,
    classifier: Any = None,
    regressor: Any = None,
    folds: int = 5,
    seed: int | None = None,
) -> Estimate:
    r"""The mean outcome on ``target`` features, when outcomes are known only for an independent ``source`` sample.

    It is :math:`\frac1m \sum_j g(x'_j) + \sum_i W_i (y_i - g(x_i))`, with :math:`g` the fitted outcome and :math:`W`
    the normalised density ratio. For a model's accuracy on shifted data, let the outcomes say where it was right.

    Example:
        >>> x = torch.randn(1000)
        >>> tis.offpolicy.shifted_mean(x, 2 * x + torch.randn(1000), 0.75 + torch.randn(1000))
        Estimate(1... ± 0.0...)
    """
    x, in_source, dtype = _stacked(source, target)
    y = torch.zeros_like(x[:, 0]).masked_scatter(in_source, _outcomes(outcomes, x[in_source]))
    with seeded(seed), sampling_mode():
        log_weights, fold = _log_odds(x, in_source, classifier, folds)
        fitted = _regress(x, y, fold, in_source, regressor)
    correction, terms = self_normalized(Weights(log_weights), (y - fitted)[in_source])
    predicted = fitted[~in_source]
    result = estimate(predicted.mean() + correction, terms, _judged(log_weights, y[in_source]), dtype)
    sampling_error, _ = error_of_sum(predicted / len(predicted), None)
    return replace(result, stderr=result.stderr.hypot(sampling_error.to(dtype)))


def population_mean(
    features: ArrayLike,
    selected: ArrayLike,
    outcomes: ArrayLike,
    *,
    classifier: Any = None,
    regressor: Any = None,
    folds: int = 5,
    seed: int | None = None,
) -> Estimate:
    r"""The mean outcome over all rows, when it was seen only for the ``selected`` ones. The rest may hold NaN.

    It is :math:`\frac1n \sum_i g(x_i) + \sum_i W_i (y_i - g(x_i))`, with :math:`W_i \propto s_i / P(s_i = 1 | x_i)`.

    Example:
        >>> x = torch.randn(2000)
        >>> tis.offpolicy.population_mean(x, torch.rand(2000) < x.sigmoid(), 1.5 + x)
        Estimate(1... ± 0.02...)
    """
    x, dtype = _features("features", features)
    chosen = _flags("selected", selected, x)
    y = _outcomes(outcomes, x, chosen)
    _require_rows("the selection", int(chosen.sum()))
    with seeded(seed), sampling_mode():
        if (~chosen).sum() < 2:  # too few to classify, and too few to matter
            log_propensity, fold = chosen.double().mean().log().expand(len(x)), assign_folds(chosen.long(), folds)
        else:
            log_probabilities, fold = _classify(x, chosen.long(), classifier, folds)
            log_propensity = log_probabilities[:, 1]
        return estimate(*_arm(x, y, chosen, log_propensity, fold, regressor), dtype)


def treatment_effect(
    features: ArrayLike,
    treated: ArrayLike,
    outcomes: ArrayLike,
    *,
    classifier: Any = None,
    regressor: Any = None,
    folds: int = 5,
    seed: int | None = None,
) -> Estimate:
    r"""The average treatment effect :math:`E[y(1) - y(0)]`: the difference of the two arms' :func:`population_mean`.

    It is right only if ``features`` hold every confounder, which no check of the data can show.

    Example:
        >>> x = torch.randn(2000)
        >>> treated = torch.rand(2000) < x.sigmoid()
        >>> tis.offpolicy.treatment_effect(x, treated, 3 * x + 1.5 * treated + torch.randn(2000))
        Estimate(1... ± 0.0...)
    """
    x, dtype = _features("features", features)
    arm, y = _flags("treated", treated, x), _outcomes(outcomes, x)
    _require_rows("the treated group", int(arm.sum()))
    _require_rows("the control group", int((~arm).sum()))
    with seeded(seed), sampling_mode():
        log_probabilities, fold = _classify(x, arm.long(), classifier, folds)
        control, case = (_arm(x, y, arm == k, log_probabilities[:, k], fold, regressor) for k in (0, 1))
    findings = [
        replace(finding, message=f"among the {name}, {finding.message}")
        for name, (_, _, report) in {"controls": control, "treated": case}.items()
        for finding in report.findings
    ]
    worse = min(control[2], case[2], key=lambda report: float(report.ess))
    return estimate(case[0] - control[0], case[1] - control[1], replace(worse, findings=tuple(findings)), dtype)


def _arm(
    x: Tensor, y: Tensor, known: Tensor, log_propensity: Tensor, fold: Tensor, regressor: Any
) -> tuple[Tensor, Tensor, Report]:
    """The mean of ``y`` over all rows from the ``known`` ones, the terms of its error, and its verdict."""
    fitted = _regress(x, y, fold, known, regressor)
    log_weights = torch.where(known, -log_propensity, -math.inf)
    correction, terms = self_normalized(Weights(log_weights), y - fitted)
    return fitted.mean() + correction, terms + fitted / len(x), _judged(log_weights, y, known)


def _judged(log_weights: Tensor, y: Tensor, rows: Tensor | None = None) -> Report:
    return judge(log_weights, Weights(log_weights).normalized * y, rows=rows)


def _classify(x: Tensor, labels: Tensor, classifier: Any, folds: int) -> tuple[Tensor, Tensor]:
    fold = assign_folds(labels, folds)
    log_probabilities = cross_fit(partial(fit_classifier, model=classifier), x, labels, fold)
    check_values("the classifier's log-probabilities", log_probabilities)
    return log_probabilities, fold


def _regress(x: Tensor, y: Tensor, fold: Tensor, known: Tensor, regressor: Any) -> Tensor:
    fitted = cross_fit(partial(fit_regressor, model=regressor), x, y, fold, known)
    check_values("the regressor's predictions", fitted, allow_neg_inf=False)
    return fitted


def _log_odds(x: Tensor, in_source: Tensor, classifier: Any, folds: int) -> tuple[Tensor, Tensor]:
    """The log density ratio at the source rows: the odds of the target, over those that the sample sizes give."""
    log_probabilities, fold = _classify(x, in_source.long(), classifier, folds)
    of_target, of_source = log_probabilities[in_source].unbind(1)
    return of_target - of_source + math.log(int(in_source.sum()) / int((~in_source).sum())), fold


def _features(name: str, features: ArrayLike) -> tuple[Tensor, torch.dtype]:
    x = as_tensor(features).detach()
    if not x.ndim or not x.numel():
        raise ValueError(f"{name} has shape {list(x.shape)}; expected [rows, *features], with some of each.")
    check_values(name, x, cure="Fill in missing features, and add a column that marks them.", allow_neg_inf=False)
    return x.reshape(len(x), -1).double(), x.dtype


def _stacked(source: ArrayLike, target: ArrayLike) -> tuple[Tensor, Tensor, torch.dtype]:
    (first, dtype), (second, _) = _features("source", source), _features("target", target)
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"source has {first.shape[1]} features and target {second.shape[1]}; they must be the same.")
    _require_rows("source", len(first))
    _require_rows("target", len(second))
    x = torch.cat([first, second])
    return x, torch.arange(len(x), device=x.device) < len(first), dtype


def _column(name: str, values: ArrayLike, x: Tensor) -> Tensor:
    column = as_tensor(values).detach().to(x)
    if column.shape != x.shape[:1]:
        raise ValueError(f"{name} has shape {list(column.shape)}; expected [{len(x)}], one for each row of features.")
    return column


def _flags(name: str, values: ArrayLike, x: Tensor) -> Tensor:
    column = _column(name, values, x)
    if (other := (column != 0) & (column != 1)).any():
        row = first_index(other)[0]
        raise ValueError(f"{name} must be true or false (1 or 0); row {row} holds {float(column[row]):g}.")
    return column == 1


def _outcomes(outcomes: ArrayLike, x: Tensor, known: Tensor | None = None) -> Tensor:
    y = _column("outcomes", outcomes, x)
    y = y if known is None else torch.where(known, y, 0)
    check_values("outcomes", y, allow_neg_inf=False)
    return y


def _require_rows(group: str, count: int, *, least: int = _FEWEST_IN_A_GROUP) -> None:
    if count < least:
        raise ValueError(f"{group} has {count} row(s), and cross-fitting needs at least {least}. Gather more data.")
