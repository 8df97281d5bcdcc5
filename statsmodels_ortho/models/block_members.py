"""From the members of a user's model to its likelihood."""

from __future__ import annotations

from typing import Any

from ..data.panel import Panel
from ..estimation.likelihoods.base import Likelihood
from ..estimation.likelihoods.block import BlockLikelihood, BlockModel
from .base import parameter_vector


def block_likelihood(owner: Any, panel: Panel) -> Likelihood:
    """Read the members that `OrthoMixin` documents, as they are now."""
    names = [*panel.names, *owner.extra_params_names]
    loglike, derivatives, draw, row_mean = (
        getattr(owner, name, None)
        for name in ("block_loglike", "block_derivatives", "block_draw", "row_mean")
    )
    if (loglike is None) == (derivatives is None) or owner.support is None and draw is None:
        raise TypeError(
            f"{type(owner).__name__} must define one of block_loglike and block_derivatives, "
            "and also support or block_draw."
        )
    if (owner.support is not None) + (owner.n_nodes is not None) + (owner.n_draws is not None) > 1:
        raise ValueError("Set only one of support, n_nodes and n_draws: each chooses a rule.")
    start = getattr(owner, "start_params", None)
    start = [0.0] * len(panel.names) + [1.0] * owner.k_extra if start is None else start
    effects = list(owner.effect_names)
    first = [0.0] * len(effects) if owner.start_effects is None else owner.start_effects
    model = BlockModel(
        names, effects, parameter_vector(start, names, "start_params"),
        parameter_vector(first, effects, "start_effects"), loglike, derivatives, draw, row_mean,
        owner.support, owner.n_nodes, owner.n_draws, owner.independent_rows,
    )  # fmt: skip
    return BlockLikelihood(panel, model)
