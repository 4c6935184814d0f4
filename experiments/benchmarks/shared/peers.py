"""Other solvers on the same sweep. Each is built once, and then maps (parameters, rtol, atol),
with parameters of shape (runs, count), to paths of shape (runs, times, states)."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import sympy as sp

from multiscale import Model
from multiscale.model.scales import inlined_field

Solve = Callable[[np.ndarray, float, float], np.ndarray]
CORES = os.cpu_count() or 1


def _parts(model: Model) -> tuple[list[sp.Symbol], list[sp.Symbol], list[sp.Expr], np.ndarray]:
    """The states and parameters, renamed to y0, ... and p0, ..., the field, and the start."""
    y, p = sp.symbols(f"y:{len(model.states)}"), sp.symbols(f"p:{len(model.parameters)}")
    old = [sp.Symbol(name, real=True) for name in (*model.states, *model.parameters)]
    field, names = inlined_field(model), dict(zip(old, y + p, strict=True))
    start = np.array([model.initial[name] for name in model.states], float)
    return list(y), list(p), [field[state].xreplace(names) for state in old[: len(y)]], start


def numbalsoda(model: Model, times: np.ndarray) -> Solve:
    import numba
    from numbalsoda import lsoda, lsoda_sig

    y, p, field, start = _parts(model)
    shared, rates = sp.cse(field)
    lines = [f"{s} = {s.name[0]}[{s.name[1:]}]" for s in y + p]
    lines += [f"{name} = {sp.pycode(expr)}" for name, expr in shared]
    lines += [f"dy[{i}] = {sp.pycode(rate)}" for i, rate in enumerate(rates)]
    scope: dict[str, Any] = {}
    exec("import math\ndef field(t, y, dy, p):\n    " + "\n    ".join(lines), scope)
    function = numba.cfunc(lsoda_sig, error_model="numpy", fastmath=True)(scope["field"])
    address = function.address

    @numba.njit(parallel=True)
    def solve(parameters: np.ndarray, rtol: float, atol: float) -> np.ndarray:
        paths = np.empty((len(parameters), len(times), len(start)))
        for i in numba.prange(len(parameters)):
            paths[i] = lsoda(address, start.copy(), times, parameters[i], rtol, atol, 100_000)[0]
        return paths

    return lambda *arguments, keep=function: solve(*arguments)


def roadrunner(model: Model, times: np.ndarray) -> Solve:
    import libsbml
    from roadrunner import RoadRunner

    y, p, field, start = _parts(model)
    document = libsbml.SBMLDocument(3, 2)
    sbml = document.createModel()
    for name, value in zip(y + p, [*start, *model.parameters.values()], strict=True):
        parameter = sbml.createParameter()
        parameter.setId(str(name))
        parameter.setValue(value)
        parameter.setConstant(name in p)
    for name, rate in zip(y, field, strict=True):
        rule = sbml.createRateRule()
        rule.setVariable(str(name))
        rule.setMath(libsbml.parseL3Formula(str(rate).replace("**", "^")))
    runners = [RoadRunner(libsbml.writeSBMLToString(document)) for _ in range(CORES)]
    for runner in runners:
        runner.timeCourseSelections = list(map(str, y))
    known = runners[0].model.getGlobalParameterIds()
    places = np.array([known.index(str(name)) for name in p], np.int32)

    def solve(parameters: np.ndarray, rtol: float, atol: float) -> np.ndarray:
        def share(runner: Any, rows: np.ndarray) -> list[np.ndarray]:
            runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
            paths = []
            for row in rows:
                runner.reset()
                runner.model.setGlobalParameterValues(places, row)
                paths.append(np.array(runner.simulate(times=times)))
            return paths

        with ThreadPoolExecutor(CORES) as pool:
            return np.concatenate(list(pool.map(share, runners, np.array_split(parameters, CORES))))

    return solve


def scipy_lsoda(model: Model, times: np.ndarray) -> Solve:
    """On one core, since its field is Python."""
    from scipy.integrate import odeint

    y, p, field, start = _parts(model)
    function = sp.lambdify([y, sp.Symbol("t"), p], field, "math", cse=True)
    return lambda parameters, rtol, atol: np.array(
        [
            odeint(function, start, times, (row.tolist(),), rtol=rtol, atol=atol, mxstep=10**5)
            for row in parameters
        ]
    )


def cvode(model: Model, times: np.ndarray) -> Solve:
    """On one core, since its field is Python."""
    from sksundae.cvode import CVODE

    y, p, field, start = _parts(model)
    function = sp.lambdify([y, p], field, "math", cse=True)

    def one(row: list[float], rtol: float, atol: float) -> np.ndarray:
        def rates(t: float, state: np.ndarray, out: np.ndarray) -> None:
            out[:] = function(state.tolist(), row)

        return CVODE(rates, rtol=rtol, atol=atol, max_num_steps=10**5).solve(times, start).y

    return lambda parameters, rtol, atol: np.array(
        [one(r, rtol, atol) for r in parameters.tolist()]
    )


def kvaerno5(model: Model, times: np.ndarray) -> Solve:
    import diffrax
    import jax

    y, p, field, start = _parts(model)
    function = sp.lambdify([y, p], field, "jax", cse=True)

    def one(row: Any, rtol: Any, atol: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, state, args: jax.numpy.array(function(state, args))),
            diffrax.Kvaerno5(),
            *(0.0, times[-1], None, start, row),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol, atol),
            max_steps=20_000,
            throw=False,
        ).ys

    batched = jax.jit(jax.vmap(one, (0, None, None)))

    def solve(parameters: np.ndarray, rtol: float, atol: float) -> np.ndarray:
        def share(rows: np.ndarray) -> np.ndarray:
            with jax.enable_x64(True):
                return np.asarray(batched(rows, rtol, atol))

        # XLA itself spreads larger matrices over the cores, and hangs if we take them all.
        threads = CORES if len(start) < 10 else 1
        with ThreadPoolExecutor(threads) as pool:
            return np.concatenate(list(pool.map(share, np.array_split(parameters, threads))))

    return solve


# Each with the number of runs that it is timed on.
PEERS = {
    "numbalsoda": (numbalsoda, 20_000),
    "libroadrunner": (roadrunner, 512),
    "CVODE": (cvode, 64),
    "SciPy LSODA": (scipy_lsoda, 64),
    "diffrax Kvaerno5": (kvaerno5, 64),
}
