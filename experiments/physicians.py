"""Lung cancer in British physicians, by dose and duration. It needs ``lung.cancer.csv``."""

from matplotlib import pyplot

import jaxgam as jg
from experiments import datasets

if __name__ == "__main__":
    arguments = datasets.command_line(__doc__)
    data = datasets.physicians(arguments.data)
    models = ("1", "dose + duration", "s(dose) + s(duration)", "cigarettes + years.smok")
    fits = [jg.gam(f"y ~ {terms} + offset(log(Time))", data, family="poisson") for terms in models]
    print(jg.anova(*fits).to_string(), fits[1].summary(), fits[2].summary(), sep="\n\n")
    loess = jg.gam("y ~ lo(dose) + lo(duration) + offset(log(Time))", data, family="poisson")
    print(f"\nloess: deviance {loess.deviance:.2f} on {loess.df_residual:.2f} df")
    _, axes = pyplot.subplots(2, 2, figsize=(7, 6), layout="constrained")
    fits[2].plot(ax=axes[0])
    loess.plot(ax=axes[1]).savefig(arguments.out / "physicians.png", dpi=100)
