"""Influenza at a boarding school (British Medical Journal, 4 March 1978), fitted by SIR."""

from importlib.resources import as_file, files

import pandas as pd

import multiscale
from tamanrasset.exhibit import Exhibit


def exhibit() -> Exhibit:
    with as_file(files(__package__) / "boarding_school_1978.csv") as path:
        fit = multiscale.fit(multiscale.load("boarding_school"), path, ["beta", "gamma"])
    rows = [{"quantity": name, **vars(value)} for name, value in fit.parameters.items()]
    threshold = fit.model.parameters["gamma"] / fit.model.parameters["beta"]
    rows.append({"quantity": "threshold", "estimate": threshold})
    rows.append({"quantity": "R0", "estimate": multiscale.r0(fit.model, "I").value})
    note = (
        "I is the number of boys in bed, of 763. Published: beta = 0.00218 and a threshold of 202."
    )
    return Exhibit({"Least squares, with 95 % intervals": pd.DataFrame(rows)}, [note], fit.plot)
