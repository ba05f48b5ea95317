"""The 1987 report's analysis of deviance, on SIMULATED data: the study's own are not public.

As in the study there are 284 cases and 703 controls, matched on age group and state. The
effects are made up: risk rises with ovulatory age (OA), and falls after an age at the end of
ovulation (AEO) of about 45.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxgam as jg


def simulated(seed: int = 0, size: int = 100_000) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    group = rng.integers(0, 4, size)
    aeo = np.minimum(rng.uniform(35, 45, size) + 10 * group, rng.normal(47, 6, size))
    oa, fat = np.maximum(aeo - 13 - rng.gamma(2, 3, size), 1), rng.random(size) < 0.25
    case = rng.random(size) < expit(-6 + 0.09 * oa - 0.15 * np.maximum(aeo - 45, 0) + 0.4 * fat)
    columns = {"case": case, "OA": oa, "AEO": aeo, "FAT": fat, "group": group}
    people = pd.DataFrame(columns | {"state": rng.choice(["Utah", "Washington"], size)})
    cases = people[case].sample(284, random_state=seed)
    share = (cases.group.value_counts() / people.group.value_counts())[group[~case]].to_numpy()
    return pd.concat([cases, people[~case].sample(703, weights=share, random_state=seed)])


if __name__ == "__main__":
    data, base = simulated(), "case ~ C(group) * state + FAT"
    print("Simulated data, not the study's.")
    for ladder in (
        ("", "+ OA", "+ s(OA, df=2.3)"),
        ("", "+ s(AEO, df=3.8)", "+ s(AEO, df=3.8) + s(OA, df=2.3)"),
    ):
        fits = [jg.gam(f"{base} {more}", data, family="binomial") for more in ladder]
        print(jg.anova(*fits).round(3).to_string(), end="\n\n")
