"""The analysis of deviance."""

import numpy as np
import pandas as pd
from scipy import stats

from jaxgam.model.fit import Fit


def anova(*fits: Fit) -> pd.DataFrame:
    """Compare nested fits of the same rows, each with the one before it.

    The test is χ², or F where the scale is estimated. It takes the smoothness as given, so
    it is liberal for a term whose lam the data chose: `Fit.p_values` allows for that.
    """
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise TypeError("anova takes two or more fits. For one fit's terms, see its summary().")
    first = fits[0]._study
    if first.family.refreshes:
        raise ValueError("Robust and quantile losses do not compare between fits. Use p_values.")
    for study in (fit._study for fit in fits[1:]):
        if not all(map(np.array_equal, study.rows[1:], first.rows[1:])):
            raise ValueError("The fits must have the same response, rows and weights.")
        if study.family.describe() != first.family.describe():
            raise ValueError("The fits must have the same family and link.")
    # Deviances at different values of a family's parameters are not comparable.
    loss = np.array([-2 * fit.loglik if fit.params else fit.deviance for fit in fits])
    spare = np.array([fit.df_residual for fit in fits])
    df, drop = -np.diff(spare, prepend=np.nan), -np.diff(loss, prepend=np.nan)
    largest = fits[int(np.argmin(spare))]
    ratio = drop / np.where(np.abs(df) > 1e-6, df, np.nan) / largest.scale
    p = stats.f.sf(ratio, np.abs(df), largest._posterior.reference_df)
    columns = {
        "df_residual": spare,
        "deviance": [fit.deviance for fit in fits],
        "df": df,
        "change": drop,
        "p_value": p,
    }
    return pd.DataFrame(columns, index=["; ".join(fit._study.formulas) for fit in fits])
