"""The features of a panel's sample and family, for the table of what combines."""

from __future__ import annotations

from ..._combinations import Feature, Situation
from ...families.base import Distribution
from ..inputs.columns import listed
from ..sample import Sample
from ..weighting import is_weighted, units_of_varying_weight


def situation(sample: Sample, family: Distribution | None) -> Situation:
    """`family` is None for a block likelihood of the user's own."""
    encoder, varying = sample.encoder, units_of_varying_weight(sample)
    term = encoder.terms[0].name
    words = {
        "term": term,
        "family": "user-defined" if family is None else family.name,
        "lag": "".join(map(encoder.display, sample.lagged_outcome[:1])),
        "varying": f"{len(varying)} unit(s) of {term!r}: {listed(varying)}",
    }
    out = Situation(words=words).where(
        {
            Feature.LINKS: sample.linked,
            Feature.LAG: sample.lagged_outcome,
            Feature.SLOPES: len(sample.slopes),
            Feature.LATER_TERMS: len(encoder.terms) > 1,
            Feature.TRIALS: sample.trials is not None,
            Feature.EXPOSURE: "exposure" in sample.request.roles,
            Feature.WEIGHTS: is_weighted(sample),
            Feature.ANY_WEIGHTS: sample.weights is not None,
            Feature.ROW_WEIGHTS: len(varying),
        }
    )
    if family is None:
        return out.plus(Feature.BLOCK_LIKELIHOOD, Feature.NOT_GAUSSIAN)
    return out.where(
        {
            Feature.INEXACT: not family.exact_slopes,
            Feature.POISSON: family.exact_slopes and family.log_link,
            Feature.NOT_GAUSSIAN: not (family.exact_slopes and family.linear),
            Feature.NOT_BINARY: not family.is_binary,
            Feature.STATIC_FAMILY: not family.takes_lag,
            Feature.NO_LOG_LINK: not family.log_link,
        }
    )
