"""ACE and AVAS transformations of Los Angeles ozone. It needs ``LAozone.data``."""

import jaxgam as jg
from experiments import datasets

if __name__ == "__main__":
    arguments = datasets.command_line(__doc__)
    data = datasets.ozone(arguments.data)
    terms = " + ".join(f"supsmu({name})" for name in ("temp", "ibh", "dpg", "vis", "doy"))
    for method in (jg.ace, jg.avas):
        result = method(f"supsmu(ozone) ~ {terms}", data)
        print(f"{method.__name__}: R² {result.r_squared:.3f} after {result.n_iter} rounds")
        result.plot().savefig(arguments.out / f"ozone_{method.__name__}.png")
