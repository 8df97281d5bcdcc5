"""From a sample with instruments to its panel: with the first stage, and with any controls.

The gaussian family needs no controls. Every other gets one more regressor for each endogenous
column, x - z pi - w kappa. The first stage's effects stay in it, and fall into those of the model.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._warnings import CollinearityWarning, InferenceWarning, Note, SpecificationWarning
from ...core.arrays import Array, in_order
from ...core.levels.dummies import Dummies
from ...families.base import Distribution
from ..checks.collinearity import standardized
from ..checks.screening import numbered_through, sort_by_unit
from ..inputs.columns import listed, rows_text
from ..panel import Panel, absorbing
from ..sample import Sample
from ..term_slopes import TermSlopes
from .columns import MANY_LEVELS, Instruments, control_name
from .first_stage import FirstStage, StageRows

_NOTHING_LEFT = 1e-11  # as a share of a column's variation
# A row that has this share of an instrument's variation, and so many times an average row's.
_DOMINANT_SHARE, _DOMINANT_TIMES = 0.1, 100
_TO_TREATMENT = (
    "For a 0/1 regressor, model it beside a gaussian or a probit outcome, as in "
    "treatment='jailed ~ x | judge'. Or use the gaussian family, whose instruments need no model."
)


def _instruments(sample: Sample) -> Instruments:
    assert sample.instruments is not None
    return sample.instruments


def _stage_rows(sample: Sample, order: Array, exogenous: Array, dummies: Dummies) -> StageRows:
    own = _instruments(sample)
    codes, first = numbered_through(list(own.factors.values()), order)
    amounts = [each[order] for each in (sample.weights, sample.trials) if each is not None]
    weights = np.prod(amounts, axis=0) if amounts else None
    x, w, z = (
        in_order(each, order) for each in (sample.x[own.endogenous], sample.x[exogenous], own.z)
    )
    centre = np.concatenate([w.mean(axis=1), z.mean(axis=1)])  # a distant origin would cost digits
    w -= centre[: len(w), None]
    z -= centre[len(w) :, None]
    return StageRows(
        x, w, z, dummies, Dummies(codes, int(first[-1])),
        standardized(sample.slopes[:, order], True)[0],
        None if weights is None else weights / weights.mean(), centre,
    )  # fmt: skip


def _too_few(sample: Sample, stage: FirstStage) -> ValueError:
    own, lost = _instruments(sample), ~stage.instruments.kept
    names = [sample.names[k] for k in own.endogenous]
    if lost.any() or own.factors:
        subject = listed([*np.array(own.names)[lost].tolist(), *own.factors])
        return ValueError(
            f"The instrument {subject} is absorbed by the group effects and the exogenous "
            f"regressors, which leaves too few for {listed(names)}. An instrument must vary within "
            "the units, and otherwise than the other terms do: interact it with something that "
            "varies, or drop the term that absorbs it."
        )
    return ValueError(
        f"There are too few instruments: {len(own.names)} ({listed(own.names) or 'none'}) for "
        f"{len(names)} endogenous column(s) ({listed(names)}). Each needs one of its own. For a "
        "power or an interaction, add the instrument's, as in '| x + x:w ~ z + z:w'."
    )


def _check(sample: Sample, stage: FirstStage) -> None:
    """Refuse a first stage that cannot identify the endogenous regressors' coefficients."""
    own = _instruments(sample)
    names = np.array(sample.names, dtype=object)[own.endogenous]
    sizes = np.var(stage.rows.x, axis=1) * stage.weights.sum()

    def least_share(lines: Array, of: Array) -> float:
        return float(np.linalg.eigvalsh(lines @ lines.T / np.sqrt(np.outer(of, of))).min())

    net = np.sum(stage.x_net**2, axis=1)
    flat = ~(net > 1e-3 * _NOTHING_LEFT * sizes) | (sizes == 0)
    if flat.any() or least_share(stage.x_net, net) < _NOTHING_LEFT:
        raise ValueError(
            f"The endogenous {listed(names[flat] if flat.any() else names)} has no variation of "
            "its own: the group effects and the other regressors leave nothing of it. Remove it, "
            "or the term that absorbs it."
        )
    n_dense = stage.instruments.kept.sum()
    if least_share(stage.fitted, net) < _NOTHING_LEFT * 1e-3:
        if n_dense < len(names):
            raise _too_few(sample, stage)
        raise ValueError(
            f"The instruments explain nothing of {listed(names)}, or the same of each, so the "
            "coefficients are not identified. Add an instrument, or remove an endogenous column."
        )
    if (exact := np.sum(stage.residuals**2, axis=1) < _NOTHING_LEFT * net).any():
        raise ValueError(
            f"The instruments fit {listed(names[exact])} exactly, so it is its own instrument. "
            "Make it an exogenous regressor, or remove what repeats it from the instruments."
        )


def _notes(sample: Sample, stage: FirstStage, order: Array) -> list[Note]:
    own, lines, notes = _instruments(sample), stage.instruments.lines, []
    if lost := np.array(own.names)[~stage.instruments.kept].tolist():
        text = (
            f"Dropped the instrument(s) {listed(lost)}: the group effects, the exogenous "
            "regressors and the other instruments leave nothing of that."
        )
        notes.append(Note(text, None if own.has_many_levels else CollinearityWarning))
    for line in lines if not own.has_many_levels else ():
        row = np.abs(line).argmax()
        if line[row] ** 2 > max(_DOMINANT_SHARE, _DOMINANT_TIMES / len(line)):
            text = (
                f"One row holds {line[row] ** 2:.0%} of an instrument's variation: "
                f"{rows_text(sample.labels[order[[row]]])}. The estimates lean on it, and their "
                "errors cannot show that. Check its values."
            )
            return [*notes, Note(text, InferenceWarning)]
    return notes


def _control_notes(sample: Sample, stage: FirstStage, family: Distribution) -> list[Note]:
    """Warn where a linear first stage cannot give a control, and say how to read the result."""
    own, notes = _instruments(sample), []
    names = [sample.names[k] for k in own.endogenous]
    if binary := [name for name, x in zip(names, stage.rows.x) if np.isin(x, _ends(x)).all()]:
        text = (
            f"{listed(binary)} has two values only, and a control function needs a continuous "
            f"regressor. Its coefficient can be off by a fifth or more. {_TO_TREATMENT}"
        )
        notes.append(Note(text, SpecificationWarning))
    if (count := len(stage.instruments.lines)) >= MANY_LEVELS - 1:
        text = (
            f"With {count} instruments the control is overfitted, which pulls the estimates "
            f"towards those without instruments. {_TO_TREATMENT}"
        )
        notes.append(Note(text, SpecificationWarning))
    text = "The coefficients are those of the outcome given the control(s). "
    if family.n_points is None:
        text += "That leaves their scale as it is, but any shape describes the remaining error."
    else:
        text += (
            "They are in units of the error that the control leaves, and so larger than in units "
            "of the whole error. Their ratios and the marginal effects do not depend on that."
        )
    return [*notes, Note(text)]


def _ends(values: Array) -> list[float]:
    return [values.min(), values.max()]


def with_controls(sample: Sample) -> Sample:
    """Fit the first stage on the sample's rows, and add its controls or replace those there."""
    own = _instruments(sample)
    if own.factors:
        raise ValueError(
            f"The instrument {listed(list(own.factors))} has too many levels for a control "
            f"function, which they would overfit. {_TO_TREATMENT}"
        )
    count = len(sample.x) - len(sample.encoder.controls)
    order, blocks = sort_by_unit(sample)
    places = range(1, len(sample.factors))
    codes, first = numbered_through(sample.factors[1:], order)
    loadings = TermSlopes.of(sample).loadings(sample.term_loadings, places, order)
    dummies = Dummies(codes, int(first[-1]), loadings=loadings)
    exogenous = np.setdiff1d(np.arange(count), own.endogenous)
    with absorbing():
        stage = FirstStage(_stage_rows(sample, order, exogenous, dummies), blocks)
    _check(sample, stage)
    controls = np.empty(stage.rows.x.shape)
    controls[:, order] = stage.controls()
    names = [control_name(sample.names[k]) for k in own.endogenous]
    return replace(
        sample,
        encoder=replace(sample.encoder, controls=names),
        inputs=sample.inputs.assign(**dict(zip(names, controls))),
        x=np.vstack([sample.x[:count], controls]),
        names=sample.names[:count] + names,
        instruments=replace(own, stage=stage),
    )


def _refuse_dropped(panel: Panel) -> None:
    sample = panel.sample
    needed = [*(sample.names[k] for k in _instruments(sample).endogenous), *sample.encoder.controls]
    if lost := [name for name in needed if name not in panel.names]:
        raise ValueError(
            f"{listed(lost)} cannot be estimated: in the rows that carry information, the group "
            "effects and the other regressors leave nothing of it. Remove it from the endogenous "
            "regressors, or drop the term that absorbs it."
        )


def _linear_panel(panel: Panel) -> Panel:
    sample = panel.sample
    endogenous = _instruments(sample).endogenous
    rows = _stage_rows(
        sample, panel.order, np.setdiff1d(panel.columns, endogenous), panel.rows.dummies
    )
    with absorbing():
        stage = FirstStage(rows, panel.blocks, panel.absorber if rows.weights is None else None)
        _check(sample, stage)
    _refuse_dropped(panel)
    places = np.searchsorted(panel.columns, endogenous)
    return replace(
        panel,
        rows=replace(panel.rows, first_stage=stage, endogenous=places),
        notes=panel.notes + _notes(sample, stage, panel.order),
    )


def instrumented_panel(
    sample: Sample, family: Distribution, arrange: Callable[[Sample], Panel]
) -> Panel:
    """Both stages must have the same rows. So the first is repeated if `arrange` drops some."""
    if family.is_gaussian:
        return _linear_panel(arrange(sample))
    first = panel = arrange(sample)
    while (stage := _instruments(panel.sample).stage) is None:
        panel = arrange(with_controls(panel.sample))
    _refuse_dropped(panel)
    sample = panel.sample
    controls = np.arange(len(panel.columns))[-len(sample.encoder.controls) :]
    notes = _notes(sample, stage, panel.order) + _control_notes(sample, stage, family)
    return replace(
        panel,
        rows=replace(panel.rows, first_stage=stage, controls=controls),
        notes=first.notes + notes,
        screening=first.screening,
    )


def with_spare_instruments_included(panel: Panel) -> tuple[Sample, list[str]]:
    """Make regressors of the instruments' combinations that the controls do not need."""
    sample, stage = panel.sample, panel.rows.first_stage
    assert stage is not None
    own, count = _instruments(sample), len(sample.x) - len(sample.encoder.controls)
    axes = np.linalg.svd(stage.x_net @ stage.instruments.lines.T)[2]
    z = np.empty((len(axes), len(sample.y)))
    z[:, panel.order] = stage.explained(np.pad(axes, [(0, 0), (len(stage.exogenous.lines), 0)]))
    needed, spare = np.split(z * np.sqrt(len(sample.y)), [len(own.endogenous)])
    names = [f"<instrument {k + 1}>" for k in range(len(z))]
    out = replace(
        sample,
        x=np.vstack([sample.x[:count], spare, sample.x[count:]]),
        names=[*sample.names[:count], *names[len(needed) :], *sample.names[count:]],
        instruments=replace(own, z=needed, names=names[: len(needed)], stage=None),
    )
    return out, names[len(needed) :]
