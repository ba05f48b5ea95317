"""Bioluminescence by depth: OCV, GCV, a cubic, loess and a spline. It needs ``ISIT.csv``."""

import numpy as np
from matplotlib import pyplot

import jaxgam as jg
from experiments import datasets

if __name__ == "__main__":
    arguments = datasets.command_line(__doc__)
    data, label = datasets.bioluminescence(arguments.data), "s(SampleDepth)"
    fits = {method: jg.gam(f"Sources ~ {label}", data, method=method) for method in ("ocv", "gcv")}
    grid = fits["gcv"].lam[label] * np.logspace(-2, 3, 60)
    path = fits["gcv"].path({label: grid})
    members = [path[i] for i in range(len(path))]
    ocv = [np.mean((one.residuals("response") / (1 - one.leverage)) ** 2) for one in members]
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for method, curve in (("ocv", ocv), ("gcv", path.gcv)):
        (line,) = left.loglog(grid, curve, label=method.upper())
        left.axvline(fits[method].lam[label], color=line.get_color(), linestyle=":")
        print(f"{method}: lam {fits[method].lam[label]:.4g}, df {fits[method].df[label]:.2f}")
    left.set(xlabel="lam", ylabel="score")
    left.legend()
    depths = {"SampleDepth": np.linspace(*data["SampleDepth"].agg(["min", "max"]), 200)}
    for term in ("poly(SampleDepth, 3)", "lo(SampleDepth)", "lo(SampleDepth, span='cv')", label):
        fit = jg.gam(f"Sources ~ {term}", data, method="gcv")
        print(f"{term}: RSS {fit.deviance:.1f} on {fit.df_residual:.1f} df")
        right.plot(depths["SampleDepth"], fit.predict(depths), label=term)
    right.scatter(data["SampleDepth"], data["Sources"], s=8, color="0.4")
    right.set(xlabel="depth (m)", ylabel="sources")
    right.legend(fontsize="small")
    figure.savefig(arguments.out / "bioluminescence.png", dpi=100)
