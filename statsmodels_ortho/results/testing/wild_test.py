"""The wild cluster bootstrap's test, and its results."""

from __future__ import annotations

from typing import Literal

import numpy as np

from ..._combinations import Feature
from ..._errors import NotAvailableError, UndefinedError
from ..._options import check_alpha, check_choice, check_integer, to_seed
from ..._typing import ArrayLike, Seed
from ..._warnings import InferenceWarning, Note, announce
from ...core.arrays import Array
from ...inference.covariance.choice import check_one_way
from ...inference.covariance.clusters import Clusters
from ...inference.few_clusters import wild
from ...inference.few_clusters.parts import ClusterInfluences
from ...inference.wald import capacities, standardized
from ..estimates import Estimates
from ..export.summaries import Cell, Summary, Table, number, pairs_table, rounded
from ..saving.freezing import Deferred
from ..saving.replay import exclusive
from ..saving.state import State
from ..storage import Saveable

_MOST_APART = 0.1  # the share of a variance that the draws may leave out
_COARSE = 0.003  # a smallest p-value that is worth a note
_ALONE = (
    "What is tested rests on a single cluster, as with one treated state. This test is then far "
    "from its level, and usually cannot reject. Choose finer clusters, if their errors are "
    "independent; for an average over several such clusters, use 'cluster-crv3'."
)


class WildTest(Saveable):
    """A test by the wild cluster bootstrap, with the null imposed.

    Attributes
    ----------
    statistic : float
        The t statistic under ``cov_type="cluster"``, or F for several restrictions.
    pvalue : float
        Two-sided.
    effect : ndarray
        The estimate of what each restriction restricts.
    n_boot : int
        The draws used: fewer than asked for if those were all that are possible.
    notes : list of str
    """

    _kind = "wild_test"

    def __init__(self, state: State, deferred: dict[str, Deferred] | None = None) -> None:
        super().__init__(state, deferred)
        self.statistic, self.pvalue = state["statistic"], state["pvalue"]
        self.effect, self.n_boot = state["params"].copy(), state["n_draws"]
        self.notes = list(state["notes"])

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lowest and the highest null that the same draws would not reject.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        ndarray
            The two limits, which are infinite if the test cannot reject on that side.
        """
        check_alpha(alpha)
        if "inversion" not in self._state:
            raise NotAvailableError(
                "A joint test has no interval. Test each restriction by itself for its own."
            )
        polynomials, error, are_all = self._state["inversion"]
        gaps = [wild.furthest_gap(polynomials, side, alpha, are_all) for side in (1, -1)]
        return self._state["params"][0] - error * np.array(gaps)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarize the test, with its interval at the level `alpha` if it has one."""
        state = self._state
        header = ["", "estimate", "null"]
        rows: list[list[Cell]] = [
            [name, number(effect), number(null)]
            for name, effect, null in zip(state["names"], state["params"], state["nulls"])
        ]
        if "inversion" in state:
            header += ["t", "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
            rows[0] += [rounded(self.statistic), rounded(self.pvalue)]
            rows[0] += map(number, self.conf_int(alpha))
        top = pairs_table(state["header"], "Wild Cluster Bootstrap")
        return Summary([top, Table(header, rows)], self.notes)

    def __repr__(self) -> str:
        return self.summary().as_text()


def _written(weights: Array, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} ' * (abs(weight) != 1)}{name}"
        for weight, name in zip(weights.tolist(), names)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _on_coarseness(drawn: wild.Weights) -> list[Note]:
    count, floor = drawn.n_clusters, drawn.smallest_pvalue
    if drawn.kind in ("webb", "normal") or floor < _COARSE:
        return []
    text = (
        f"With {count} clusters these weights give only {2**count} distinct draws, and no p-value "
        f"much below {floor:.3f}. weights='webb' goes lower."
    )
    return [Note(text, InferenceWarning) if floor > 0.05 else Note(text)]


class WildTests(Estimates):
    """Gives a panel's parameters and averages their `wild_test`."""

    def _wild_clusters(self) -> Clusters:
        run = self._need_root("test").run
        if not isinstance(clusters := run.cov.dependence, Clusters):
            raise NotAvailableError(
                "wild_test is not available: it needs a panel's clusters, and teams overlap. Use "
                "t_test, after bootstrap() if you like."
            )
        check_one_way(run.situation, clusters, Feature.WILD)
        return clusters

    @exclusive
    def wild_test(
        self,
        r_matrix: str | ArrayLike,
        n_boot: int = 9999,
        *,
        weights: Literal["auto", "rademacher", "webb", "mammen", "normal"] = "auto",
        rng: Seed = None,
    ) -> WildTest:
        """Test restrictions jointly by the wild cluster bootstrap, without fitting again.

        It uses the clusters of these results, and imposes the null. Outside the Gaussian, the
        clusters' scores are perturbed in place of their residuals.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array_like or tuple
            As in `t_test`, such as ``"law = 0"`` or ``"since::-3 = 0, since::-2 = 0"``.
        n_boot : int
        weights : {"auto", "rademacher", "webb", "mammen", "normal"}
            What each cluster's residuals are multiplied by: random signs, Webb's six points,
            Mammen's two, or a standard normal. "auto" takes Webb's below 13 clusters, where signs
            allow too few distinct draws, and else signs.
        rng : int or Generator, optional
            By default the fit's seed, or a new one that the summary prints.

        Returns
        -------
        WildTest
            With ``pvalue``, ``conf_int`` and ``summary``.

        References
        ----------
        Roodman, D., M. Nielsen, J. MacKinnon and M. Webb (2019). Fast and Wild: Bootstrap Inference
        in Stata Using boottest. Stata Journal 19(1).
        """
        clusters, source = self._wild_clusters(), self._source
        seed = to_seed(source.run.seed if rng is None else rng)
        kind = check_choice("weights", weights, wild.KINDS)
        drawn = wild.Weights(clusters.count, check_integer("n_boot", n_boot, 19), seed, kind)
        restrictions, params, _, _ = self._to_test(r_matrix, None)
        matrix, values = restrictions
        self._refuse_lacking(matrix, np.isnan(self.params.to_numpy()), "estimate")
        exact = source.run.exact.get(source.quantity, np.zeros(len(params), dtype=bool))
        self._refuse_lacking(matrix, exact, "standard error")
        influences = ClusterInfluences(source.run, clusters, self.q)
        parts = influences.parts(source.run, source.quantity)
        scores = influences.slopes @ parts.loadings.T + parts.rest
        apart = np.einsum("ra,ab,rb->r", matrix, np.nan_to_num(parts.apart), matrix)
        if (apart > _MOST_APART * np.sum((scores @ matrix.T) ** 2, axis=0)).any():
            raise UndefinedError(
                "wild_test is not available for this estimate: much of its error lies in no "
                "cluster, as that of levels which cut across them does. Use t_test."
            )
        limits, averages = capacities([clusters.count], None), self._are_averages
        rows, gaps = standardized(
            matrix, matrix @ params - values, scores.T @ scores, limits, averages
        )
        self._check_rests_on_data(restrictions)
        state, bootstrap = State(), wild.WildBootstrap(influences, parts, rows)
        if len(matrix) > 1:
            draws, statistic = bootstrap.statistics(drawn, gaps), gaps @ gaps / len(gaps)
            statistic /= clusters.factor
        else:
            error = float(np.linalg.norm(scores @ matrix[0]))
            # The sign of a standardized row is arbitrary.
            polynomials = bootstrap.polynomials(drawn)
            polynomials[[1, 3]] *= np.sign(rows[0] @ matrix[0])
            gap = (matrix @ params - values)[0] / error
            state["inversion"] = polynomials, error, drawn.are_all
            draws, statistic = wild.at_gap(polynomials, gap), gap / np.sqrt(clusters.factor)
        pvalue = wild.pvalue(draws, float(gaps @ gaps), drawn.are_all)
        notes = [Note(_ALONE, InferenceWarning)] if bootstrap.alone else []
        notes += _on_coarseness(drawn)
        if not influences.working.complete:
            notes.append(Note("The clusters share so many levels that the draws hold them fixed."))
        joint = [("F", f"{statistic:.3f}"), ("P-value", f"{pvalue:.4f}")] * (len(matrix) > 1)
        header = [
            ("Dep. Variable", self._state["outcome"]),
            ("Clusters", clusters.label),
            ("Weights", drawn.kind.capitalize()),
            ("Draws", f"all {drawn.n_draws}" if drawn.are_all else str(drawn.n_draws)),
            *([] if drawn.are_all else [("Seed (rng)", str(seed))]),
            *joint,
        ]
        announce(notes)
        state |= {
            "names": [_written(row, self._state["names"]) for row in matrix],
            "params": matrix @ params, "nulls": np.array(values), "statistic": float(statistic),
            "pvalue": float(pvalue), "n_draws": drawn.n_draws, "header": header,
            "notes": [note.text for note in notes],
        }  # fmt: skip
        return WildTest(state)
