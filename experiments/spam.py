"""The additive logistic model for spam, beside Table 9.2 of The Elements of Statistical Learning.

It needs ``Spam.txt`` and ``esl_table_9_2.csv`` (Hastie, Tibshirani and Friedman's numbers).
"""

import numpy as np
import pandas as pd

import jaxgam as jg
from experiments import datasets

if __name__ == "__main__":
    arguments = datasets.command_line(__doc__)
    raw = datasets.spam(arguments.data)
    names = list(raw.columns[1:-1])
    logs = raw.assign(**{name: np.log(raw[name] + 0.1) for name in names})
    for title, term, data in (("linear", "`{}`", raw), ("additive", "s(`{}`, df=4)", logs)):
        formula = "spam ~ " + " + ".join(map(term.format, names))
        fit, test = jg.gam(formula, data[data.test == 0], family="binomial"), data[data.test == 1]
        error = np.mean((fit.predict(test) > 0.5) != test["spam"])
        print(f"{title}: training deviance {fit.deviance:.2f}, test error {error:.2%}")
    book = pd.read_csv(arguments.data / "esl_table_9_2.csv", index_col="name")
    labels = [f"s({names[number - 1]})" for number in book["num"]]
    ours = fit.summary().terms.loc[labels, ["slope", "slope se", "nonlinear p"]]
    print(
        book.drop(columns=["num", "z_score"]).join(ours.set_axis(book.index)).round(3).to_string()
    )
    fit.plot(labels, residuals=False).savefig(arguments.out / "spam.png", dpi=90)
