"""Union membership in the wage panel: the fixed-effect probit MLE beside the corrected fit."""

from statsmodels.iolib.summary2 import summary_col

from statsmodels_ortho import OrthoFE, datasets

data = datasets.load_wage_panel()
model = OrthoFE.from_formula("union ~ married + exper | nr", data, family="probit")
corrected = model.fit()
print(corrected.summary())
print(summary_col([model.fit(q=0, prelim="mle"), corrected], model_names=["MLE", "corrected"]))
