"""An over-identified `OrthoGMM`: are the effects normal, and with what mean and spread?"""

from statsmodels_ortho import OrthoGMM, datasets


def moments(z, theta, eta, mu):
    gap = eta - mu[0]
    return [gap, gap**2 - mu[1] ** 2, gap**3]


results = {}
for effects in ("normal", "skewed"):
    data = datasets.simulate_panel(3000, 4, family="gaussian", effects=effects, rng=0)
    model = OrthoGMM.from_formula(
        "y ~ x | id", data, moment=moments, start_params={"mean": 0.0, "sd": 1.0}
    )
    results[effects] = model.fit()
    print(f"\nThe effects are {effects}, with mean 0 and standard deviation 1.\n")
    print(results[effects].summary())
