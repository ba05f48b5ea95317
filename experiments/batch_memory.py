"""The peak memory, beyond its inputs, of a very large batch: ``replicates`` or ``responses``."""

import resource
import sys

import jaxgam as jg
from experiments import simulate

if __name__ == "__main__":
    if sys.argv[1:] == ["replicates"]:
        data, inputs = simulate.additive(2000, 4, 0)[0], 0
        boot = jg.gam(simulate.smooths(4), data, family="binomial").bootstrap(100_000, seed=0)
        bands = [boot.effect(f"s(x{j})", simultaneous=True) for j in range(4)]
    else:
        x, counts, _ = simulate.counts(5000, 0)
        responses = counts.T.repeat(10, axis=1)
        inputs = responses.nbytes
        jg.gam_many(
            "~ s(x, k=10)", {"x": x}, responses=responses, family="negative_binomial"
        ).table()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"peak {(peak - inputs) / 1e9:.2f} GB beyond the inputs, on Linux")
