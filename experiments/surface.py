"""An additive fit beside a surface, for Los Angeles ozone. It needs ``LAozone.data``."""

from matplotlib import pyplot

import jaxgam as jg
from experiments import datasets

if __name__ == "__main__":
    arguments = datasets.command_line(__doc__)
    data = datasets.ozone(arguments.data)
    models = ("s(temp) + s(dpg)", "s(temp, dpg)", "lo(temp, dpg)")
    fits = [jg.gam(f"log(ozone) ~ {terms}", data) for terms in models]
    for terms, fit in zip(models, fits, strict=True):
        print(f"{terms}: deviance {fit.deviance:.1f}, AIC {fit.aic:.1f}")
    print(fits[0].product_test("s(temp)", "s(dpg)"))
    print(jg.gam(f"log(ozone) ~ {models[0]} + ti(temp, dpg)", data).p_values)
    figure, axes = pyplot.subplots(2, 2, figsize=(8, 6.5), layout="constrained")
    fits[0].plot(ax=axes[0])
    fits[1].plot(ax=axes[1, 0])
    fits[1].plot(ax=axes[1, 1], surface="perspective").savefig(arguments.out / "surface.png")
