"""The rules by which a call is read: today's, or those under which a saved model was made."""

from __future__ import annotations

from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import NamedTuple

import statsmodels.formula

from ..._context import set_within


class Rules(NamedTuple):
    """Each was added by some release. Only a migration turns one off, for models from before."""

    expressions_see_all_rows: bool = True  # and not the complete ones alone
    strict_formulas: bool = True  # what is likely a mistake, such as age^2, is refused
    settled_clock: bool = True  # the step in time is found from the calendar, and gaps can refuse
    unit_is_never_time: bool = True  # whichever term has most levels
    sharp_collinearity: bool = True  # rounding neither hides a collinear column nor makes one
    levels_can_separate: bool = True  # as the regressors can
    measured_counts: bool = True  # a Poisson outcome need not be in whole events
    faithful_dtypes: bool = True  # without it, saved estimates may rest on misread data
    crossed_by_default: bool = True  # rows are arranged for all the terms that "auto" corrects
    typical_bases: bool = True  # labels and the order of terms do not choose base levels
    kept_references: bool = True  # a reference stays one in interactions and contrasts
    missing_codes: bool = True  # a blank label is missing, and labels that look alike are one
    far_rows_judged: bool = True  # by a fit without them, so that certain ones change nothing
    centred_levels: bool = True  # the posterior's prior does not depend on which level is the base
    centred_slopes: bool = True  # within each unit, so that none is lost to rounding
    observed_information: bool = True  # and not the expected one at the shrunken effects
    capped_freedom: bool = True  # of a Poisson's jackknife, near Satterthwaite's
    numbered_labels: bool = True  # a hole in labels such as "wave 3" and "wave 5" is a gap in time
    robust_prior_means: bool = True  # one far row does not decide the prior mean of its unit
    slopes_on_any_term: bool = True  # slopes neither choose the unit nor leave terms uncorrected
    lags_move_together: bool = True  # a change in lag(x) moves lag(x**2)
    single_precision: bool = True  # what its rounding leaves of an absorbed column is no variation


class Dialect(NamedTuple):
    """What a call's meaning depends on besides its arguments."""

    engine: str
    rules: Rules


_SAVED_DIALECT: ContextVar[Dialect | None] = ContextVar("dialect", default=None)


def current_dialect() -> Dialect:
    options = getattr(statsmodels.formula, "options", None)  # new in statsmodels 0.15
    engine = "patsy" if options is None else options.formula_engine
    return _SAVED_DIALECT.get() or Dialect(engine, Rules())


def using_dialect(dialect: Dialect) -> AbstractContextManager[None]:
    """Read calls as they were read when a saved model was made."""
    return set_within(_SAVED_DIALECT, dialect)
