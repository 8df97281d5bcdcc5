"""`OrthoNonlinear` with a technology that is not CES.

A pair produces a multiple of the mean of its members' skills, less a penalty that grows with
the square of the gap between them. Noise in the estimated skills inflates the gaps, so the
plug-in estimate of the penalty is far too small.
"""

import numpy as np

from statsmodels_ortho import OrthoNonlinear, datasets


def mean(params, effects, exog):
    if len(effects) == 1:
        return effects[0]
    scale, penalty, _ = params
    return scale * effects.mean(axis=0) - penalty * (effects[0] - effects[1]) ** 2


def sd(params, size, exog):
    return params[2]


data = datasets.simulate_teams(n_members=3000, n_pairs=3000, rng=0)
pair = mean([1.2, 0.3, None], data[["effect1", "effect2"]].to_numpy().T, None)
data["output"] = np.random.default_rng(1).normal(
    np.where(data.author2.isna(), data.effect1, pair), 0.8
)

model = OrthoNonlinear.from_formula(
    "output ~ 1 | team(author1, author2)",
    data,
    mean=mean,
    sd=sd,
    start_params={"scale": 1.0, "penalty": 0.1, "sigma": 1.0},
    positive=["sigma"],
)
path = model.fit_orders([0, 2, 3, 4], n_splits=4, rng=0)
print("The truth is scale = 1.2, penalty = 0.3 and sigma = 0.8.\n")
print(path.summary())
