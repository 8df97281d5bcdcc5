"""Design matrices from either formula engine, behind one interface that can be saved."""

from __future__ import annotations

import pickle
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ..inputs.columns import numbers
from .syntax import backticks_to_q, calls, cannot_evaluate, names_in

# Warning filters belong to the process, so only one thread at a time may change them.
_ENGINE = threading.RLock()


@contextmanager
def _explained(text: str) -> Iterator[None]:
    with _ENGINE, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("error", message=".*categories outside of the nominated levels")
        try:
            yield
        except Exception as error:  # a formula can run any code
            raise cannot_evaluate(text, error) from error


class Design:
    """Columns taken as they are. Subclasses evaluate a formula, less its intercept."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.terms = {name: [place] for place, name in enumerate(names)}

    def build(self, frame: pd.DataFrame) -> Array:
        """Return the matrix, of shape (columns, rows), with the transforms learnt at first."""
        out = np.empty((len(self.names), len(frame)))
        for place, name in enumerate(self.names):
            out[place] = numbers(frame[name], f"column {name!r}")
        return out

    def state(self) -> dict[str, Any]:
        return {"engine": None, "names": self.names}


class _FormulaDesign(Design):
    """The columns that a formula engine learnt from a sample, to be built on any rows."""

    def __init__(self, text: str, names: list[str], terms: Mapping[str, list[int]]) -> None:
        self._text = text
        self._first = int(names[:1] == ["Intercept"])
        super().__init__(names[self._first :])
        self.terms = {
            term: [place - self._first for place in places]
            for term, places in terms.items()
            if places and places[0] >= self._first
        }

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        raise NotImplementedError

    def build(self, frame: pd.DataFrame) -> Array:
        if not self.names:
            return np.zeros((0, len(frame)))
        with _explained(self._text):
            return np.asarray(self._evaluate(frame), dtype=float).T[self._first :]


def _rows_to_learn_from(text: str, frame: pd.DataFrame) -> pd.DataFrame:
    """patsy finds levels row by row. If it learns nothing else, each level's first row will do."""
    factors = [arguments[0] for _, arguments in calls(text, "C")]
    if not factors or {*names_in(text), *factors} - {"C", *frame.columns}:
        return frame
    return frame[np.any([~frame[name].duplicated() for name in factors], axis=0)]


class _PatsyDesign(_FormulaDesign):
    """A design through patsy."""

    def __init__(self, text: str, info: Any, env: dict[str, Any]) -> None:
        terms = {name: list(range(s.start, s.stop)) for name, s in info.term_name_slices.items()}
        super().__init__(text, list(info.column_names), terms)
        self._info, self._env = info, env

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame, env: dict[str, Any]) -> Design:
        import patsy

        frame = _rows_to_learn_from(text, frame)
        info = patsy.incr_dbuilder(
            backticks_to_q(text),
            lambda: iter([frame]),
            eval_env=patsy.EvalEnvironment([env]),
            NA_action=patsy.NAAction(NA_types=["None", "NaN"]),
        )
        return cls(text, info, env)

    def _coded(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Make categoricals of columns that are read only as C(column): patsy goes row by row."""
        factors = {factor.code: info for factor, info in self._info.factor_infos.items()}
        for name in frame.select_dtypes("number").columns:
            if [code for code in factors if name in code] == [f"C({name})"]:
                levels = pd.Index(factors[f"C({name})"].categories, tupleize_cols=False)
                if (codes := levels.get_indexer(frame[name])).min(initial=0) >= 0:
                    frame = frame.assign(**{name: pd.Categorical.from_codes(codes, levels)})
        return frame

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        import patsy

        keep_all = patsy.NAAction(NA_types=[])
        return patsy.build_design_matrices([self._info], self._coded(frame), NA_action=keep_all)[0]

    def state(self) -> dict[str, Any]:
        """Spell the design out, because patsy's objects refuse to be pickled."""
        factors = {
            factor.code: (
                info.type,
                info.num_columns,
                info.categories,
                {name: dict(vars(step)) for name, step in info.state["transforms"].items()},
            )
            for factor, info in self._info.factor_infos.items()
        }

        def spelled(subterm: Any) -> tuple[Any, ...]:
            contrasts = subterm.contrast_matrices.items()
            return (
                [factor.code for factor in subterm.factors],
                {f.code: (c.matrix, c.column_suffixes) for f, c in contrasts},
                subterm.num_columns,
            )

        terms = [
            ([factor.code for factor in term.factors], [spelled(part) for part in subterms])
            for term, subterms in self._info.term_codings.items()
        ]
        columns = list(self._info.column_names)
        return {"engine": "patsy", "text": self._text, "spec": (columns, factors, terms)}

    @classmethod
    def restore(cls, text: str, spec: Any, env: dict[str, Any]) -> Design:
        from collections import OrderedDict

        import patsy

        columns, factors, terms = spec
        named = {code: patsy.EvalFactor(code) for code in factors}
        infos = {}
        for code, (kind, width, categories, learnt) in factors.items():
            state: dict[str, Any] = {}
            named[code].memorize_passes_needed(state, patsy.EvalEnvironment([env]))
            for name, values in learnt.items():
                vars(state["transforms"][name]).update(values)
            infos[named[code]] = patsy.FactorInfo(named[code], kind, state, width, categories)
        codings = OrderedDict()
        for codes, subterms in terms:
            codings[patsy.Term([named[code] for code in codes])] = [
                patsy.SubtermInfo(
                    [named[code] for code in used],
                    {named[code]: patsy.ContrastMatrix(*c) for code, c in contrasts.items()},
                    width,
                )
                for used, contrasts, width in subterms
            ]
        return cls(text, patsy.DesignInfo(columns, infos, codings), env)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_design, (self.state(), self._env)


class _FormulaicDesign(_FormulaDesign):
    """A design through formulaic."""

    def __init__(self, text: str, spec: Any, env: dict[str, Any]) -> None:
        terms = {str(term): list(places) for term, places in spec.term_indices.items()}
        super().__init__(text, list(spec.column_names), terms)
        self._spec, self._env = spec, env

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame, env: dict[str, Any]) -> Design:
        import formulaic

        matrix = formulaic.model_matrix(text, frame, context=env, na_action="ignore")
        return cls(text, matrix.model_spec, env)

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        return self._spec.get_model_matrix(frame, context=self._env)

    def state(self) -> dict[str, Any]:
        return {"engine": "formulaic", "text": self._text, "spec": pickle.dumps(self._spec)}


def learn_design(text: str, frame: pd.DataFrame, env: dict[str, Any], engine: str) -> Design:
    """Learn the levels and transforms of a right-hand side."""
    with _explained(text):
        return (_PatsyDesign if engine == "patsy" else _FormulaicDesign).learn(text, frame, env)


def restore_design(state: dict[str, Any], env: dict[str, Any]) -> Design:
    if state["engine"] is None:
        return Design(state["names"])
    if state["engine"] == "patsy":
        return _PatsyDesign.restore(state["text"], state["spec"], env)
    return _FormulaicDesign(state["text"], pickle.loads(state["spec"]), env)
