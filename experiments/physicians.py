"""Lung cancer in British physicians, by dose and duration. It needs ``lung.cancer.csv``."""

import jaxgam as jg
from experiments import datasets

if __name__ == "__main__":
    arguments = datasets.command_line(__doc__)
    data = datasets.physicians(arguments.data)
    models = ("1", "dose + duration", "s(dose) + s(duration)", "cigarettes + years.smok")
    fits = [jg.gam(f"y ~ {terms} + offset(log(Time))", data, family="poisson") for terms in models]
    print(jg.anova(*fits).to_string(), fits[1].summary(), fits[2].summary(), sep="\n\n")
    fits[2].plot().savefig(arguments.out / "physicians.png", dpi=100)
