"""Names for what users may pass. pandas' own types count as any, since it ships no stubs."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes as _Axes
    from matplotlib.figure import Figure as Figure
else:  # matplotlib is optional
    _Axes = Figure = object

# One value, or one row of values, for each row of the data. polars' objects serve too.
ArrayLike: TypeAlias = npt.NDArray[Any] | Sequence[Any] | pd.Series | pd.DataFrame
# The name of a column, or its values.
Column: TypeAlias = str | ArrayLike
Table: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
# One number for each parameter: in order, or by name.
Params: TypeAlias = npt.NDArray[Any] | Sequence[float] | Mapping[str, float] | pd.Series
# By unit or member, with a column for each effect if there are several.
Effects: TypeAlias = pd.Series | pd.DataFrame | Mapping[Hashable, float]
LaterEffects: TypeAlias = Mapping[str, pd.Series]
Prelim: TypeAlias = str | Effects | Callable[[pd.Series], Effects]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None
# A number of frames, a dict of names, or patsy's EvalEnvironment.
Environment: TypeAlias = int | Mapping[str, Any] | object
TimeStep: TypeAlias = float | str | pd.Timedelta
Names: TypeAlias = str | Sequence[str]
Targets: TypeAlias = str | Callable[..., Any] | Sequence[Any] | Mapping[str, Any]
Axes: TypeAlias = _Axes | Sequence[_Axes] | npt.NDArray[Any]
