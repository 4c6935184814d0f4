"""Reduce slow-fast differential equations, and check that the reduction is justified."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from multiscale.errors import (
    AccuracyWarning,
    InputError,
    MultiscaleError,
    ReductionError,
    ReductionWarning,
    SolveError,
)

if TYPE_CHECKING:
    from multiscale.analysis.equilibria import equilibria
    from multiscale.analysis.reproduction import r0
    from multiscale.formats.results import load_result, save_result
    from multiscale.formats.tables import read_table
    from multiscale.interop.field import vector_field
    from multiscale.interop.solution import solution_function
    from multiscale.model.model import Model
    from multiscale.model.strata import Strata
    from multiscale.reduction.reduce import ReducedModel, reduce
    from multiscale.report.page import Section
    from multiscale.report.paths import plot_paths
    from multiscale.report.sweeps import plot_sweep
    from multiscale.report.totals import totals
    from multiscale.scaling.auto import auto_reduce
    from multiscale.scaling.critical.sets import small_parameters
    from multiscale.scaling.fast import with_fast
    from multiscale.shown.fit import fit
    from multiscale.shown.orbit import orbit
    from multiscale.shown.timescales import timescales
    from multiscale.shown.verification import Verification, verify
    from multiscale.simulation import simulate
    from multiscale.stochastic.simulate import simulate_stochastic
    from multiscale.storage import load, save
    from multiscale.sweeps.designs import grid, sample
    from multiscale.sweeps.sweep import sweep

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "InputError",
    "Model",
    "MultiscaleError",
    "ReducedModel",
    "ReductionError",
    "ReductionWarning",
    "Section",
    "SolveError",
    "Strata",
    "Verification",
    "auto_reduce",
    "equilibria",
    "fit",
    "grid",
    "load",
    "load_result",
    "orbit",
    "plot_paths",
    "plot_sweep",
    "r0",
    "read_table",
    "reduce",
    "sample",
    "save",
    "save_result",
    "simulate",
    "simulate_stochastic",
    "small_parameters",
    "solution_function",
    "sweep",
    "timescales",
    "totals",
    "vector_field",
    "verify",
    "with_fast",
]

# These load on first use, since importing jax and sympy takes over a second.
_HOMES = {
    "Model": "model.model",
    "Strata": "model.strata",
    "load": "storage",
    "ReducedModel": "reduction.reduce",
    "reduce": "reduction.reduce",
    "Section": "report.page",
    "Verification": "shown.verification",
    "equilibria": "analysis.equilibria",
    "verify": "shown.verification",
    "save": "storage",
    "load_result": "formats.results",
    "save_result": "formats.results",
    "simulate": "simulation",
    "fit": "shown.fit",
    "orbit": "shown.orbit",
    "r0": "analysis.reproduction",
    "read_table": "formats.tables",
    "simulate_stochastic": "stochastic.simulate",
    "auto_reduce": "scaling.auto",
    "small_parameters": "scaling.critical.sets",
    "with_fast": "scaling.fast",
    "timescales": "shown.timescales",
    "grid": "sweeps.designs",
    "sample": "sweeps.designs",
    "sweep": "sweeps.sweep",
    "plot_paths": "report.paths",
    "plot_sweep": "report.sweeps",
    "totals": "report.totals",
    "solution_function": "interop.solution",
    "vector_field": "interop.field",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'multiscale' has no attribute {name!r}")
    return getattr(import_module(f"multiscale.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
