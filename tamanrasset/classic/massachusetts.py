"""The three Massachusetts models, and when each has the most new AIDS cases."""

import numpy as np
import pandas as pd

import multiscale
from tamanrasset.exhibit import Exhibit, panels

_MODELS = {"I": ("illustrative", 141), "II": ("published", 141), "III": ("illustrative", 143)}


def exhibit() -> Exhibit:
    figure, (monthly, total) = panels(1, 2)
    rows = []
    for number, (name, (status, printed)) in enumerate(_MODELS.items(), 1):
        model = multiscale.load(f"massachusetts_{number}")
        paths = multiscale.simulate(model, np.linspace(0, 300, 30_001), rtol=1e-10)
        cases = paths["new_cases"]
        rows.append((name, status, float(cases.idxmax()), printed, float(cases.max())))
        monthly.plot(paths["t"], cases, label=f"{name}, {status}")
        total.plot(paths["t"], paths["S"])
    monthly.set_ylabel("new AIDS cases a month")
    total.set_ylabel("AIDS cases so far")
    figure.supxlabel("months from January 1978")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    columns = ["model", "values", "month", "printed month", "cases a month"]
    note = (
        "Only model II has all its values in our source, which holds none of the case counts. The "
        "other two show the form of their equations, and cannot be checked against print."
    )
    return Exhibit({"The peak of new cases": pd.DataFrame(rows, columns=columns)}, [note], figure)
