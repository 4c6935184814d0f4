"""The default rates of the stratified model, per year, and where each comes from.

The thesis gives no values for this model. Two are sourced from the summary of the Massachusetts
AIDS models, which concerns another place and time. The rest only illustrate the method.
"""

from typing import NamedTuple

HORIZON = 100.0


class Rate(NamedTuple):
    value: float
    meaning: str
    source: str | None = None


_DEATHS = "Massachusetts summary: background death rate"
_INCUBATION = "Massachusetts summary: 8-year incubation, so 0.125 a year"

RATES = {
    "eps": Rate(0.1, "about the death rate over the rate of progression"),
    "delta": Rate(0.0125, "progression to AIDS is delta/eps", _INCUBATION),
    "alpha_I": Rate(1e-5, "infection by each infected person is alpha_I/eps"),
    "alpha_S": Rate(0.0, "the thesis's infection by susceptibles; above 0 the theorem fails"),
    "alpha": Rate(0.002, "infection from outside"),
    "mu_PS": Rate(0.0096, "deaths among PS", _DEATHS),
    "mu_HSH": Rate(0.0096, "deaths among HSH", _DEATHS),
    "mu_CPN": Rate(0.0096, "deaths among CPN", _DEATHS),
    "mu_R": Rate(0.02, "exit from R, which the thesis takes to be slow"),
    "inflow_PS": Rate(2.5, "people who join PS"),
    "inflow_HSH": Rate(0.2, "people who join HSH"),
    "inflow_CPN": Rate(4.0, "people who join CPN"),
    "inflow_R": Rate(0.05, "people who arrive in R"),
}

# The same rates at the default eps and eps2, in a limit where progression outruns infection.
THREE_SCALES = {
    "eps2": Rate(0.01, "the third time scale"),
    "delta": Rate(0.00125, "progression to AIDS is delta/eps2", _INCUBATION),
}

AGEING = {"ageing": Rate(0.2, "moving up one age class, each about five years wide")}
