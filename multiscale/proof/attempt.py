"""The course of a proof: search for each certificate, and have the core check it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from multiscale.analysis.verdict import Verdict
from multiscale.model.model import horizon_of
from multiscale.model.printer import to_text
from multiscale.model.sizes import TooLarge
from multiscale.proof.core import theorem
from multiscale.proof.core.balls import NotClosed, working_precision
from multiscale.proof.core.equations import Equations, Problem
from multiscale.proof.core.formulas import OutOfScope
from multiscale.proof.request import obstacle
from multiscale.proof.result import Proof, Status
from multiscale.proof.search.bound import bound_certificate
from multiscale.proof.search.form import proposed_form
from multiscale.proof.search.limit import full_pieces, limit_certificate
from multiscale.proof.search.stepping import Stuck, Work
from multiscale.reduction.reduce import ReducedModel

# The work for each path and for theorem A, in operations on balls. A piece of a path costs about
# twice what a step of theorem A does. In all it comes to a minute or so.
_PATH_WORK, _BOUND_WORK = 4_000_000, 24_000_000
# What a step costs beside its formulas: a constant, and this for each entry of a Jacobian.
_STEP_WORK, _ENTRY_WORK = 1000, 60
# Where no error was measured there is no t_b. It is then this share of the horizon.
_FIRST_SHARE = 0.1
# The solver's noise is an estimate, so a measured error is trusted to this multiple of it.
_NOISE_MARGIN = 10.0

Progress = Callable[[str], None]


def attempt_proof(result: Verdict, say: Progress) -> Proof:
    """Both theorems of docs/proof.md, for the model of a verification. Its verdict has no say."""
    if reason := obstacle(result):
        return _refused(reason)
    if result.reduced is None:
        detail = "Nothing is proved, since there is no reduced model to prove a bound for."
        return Proof(status=Status.NOT_CLOSED, detail=detail)

    model = result.model
    t_b = model.begin + _FIRST_SHARE * horizon_of(model) if result.t_b is None else result.t_b
    # The search meets overflows in steps that it then rejects.
    with working_precision(), np.errstate(all="ignore"):
        try:
            equations = equations_of(result.reduced)
        except (OutOfScope, TooLarge) as error:
            return _refused(str(error))
        except NotClosed as error:
            return Proof(status=Status.NOT_CLOSED, detail=f"Nothing is proved: {error}.")
        proof = _both_theorems(equations, float(t_b), say)
    if conflict := _conflict(result, proof):
        return Proof(status=Status.NOT_CLOSED, detail=conflict)
    return replace(proof, slow_sums=tuple(map(to_text, result.reduced.slow)))


def equations_of(reduced: ReducedModel) -> Equations:
    """Those of the full model. The reduction only suggests their form."""
    problem = Problem(reduced.full, reduced.slow)
    return Equations(problem, proposed_form(problem, reduced))


def _conflict(result: Verdict, proof: Proof) -> str | None:
    """The theorem is about the exact reduction, and the errors are those of the derived formulas.

    If the two disagree, one has a fault, and nothing should be claimed.
    """
    for kind, constant in (("slow", proof.slow_constant), ("outer", proof.outer_constant)):
        bound = result.bounds.get(kind)
        if constant is None or proof.eps_max is None or bound is None:
            continue
        for eps, error, noise in zip(result.eps, bound.errors, bound.noise_floor, strict=True):
            if error is None or noise is None or eps > proof.eps_max:
                continue
            if error > constant * eps + _NOISE_MARGIN * noise:
                return (
                    f"Nothing is claimed: the {kind} error measured at eps = {eps:g} is "
                    f"{error:.3g}, above the bound of {constant * eps:.3g} that was found. One "
                    "of the two is wrong, which is a fault of this program."
                )
    return None


def _refused(reason: str) -> Proof:
    return Proof(status=Status.OUT_OF_SCOPE, detail=f"A proof is out of scope: {reason}.")


def _work(equations: Equations, operations: int) -> Work:
    step = _STEP_WORK + _ENTRY_WORK * equations.size**2 + equations.lifted_slopes.size
    return Work(operations // step)


def _both_theorems(equations: Equations, t_b: float, say: Progress) -> Proof:
    say("Enclosing the layer and the reduced solution")
    try:
        first = theorem.first_time(equations.problem, t_b)
        paths = limit_certificate(equations, _work(equations, 2 * _PATH_WORK))
        limit = theorem.Limit(equations, paths)
    except (Stuck, NotClosed) as error:
        return Proof(status=Status.NOT_CLOSED, detail=f"Nothing is proved: {error}.")

    try:
        certificate = bound_certificate(limit, first, _work(equations, _BOUND_WORK), say)
        say("Checking the certificate")
        slow, outer = theorem.constants(limit, certificate, t_b)
    except (Stuck, NotClosed) as error:
        detail = f"The bound for every small eps is not proved: {error}."
        proof = Proof(status=Status.NOT_CLOSED, detail=detail)
    else:
        proof = Proof(
            proved=True,
            status=Status.PROVED,
            eps_max=certificate.eps_max,
            slow_constant=slow,
            outer_constant=outer,
            t_b=t_b,
            detail=f"The bound is proved for every eps up to {certificate.eps_max!r}.",
        )

    say("Enclosing the error at the model's own eps")
    return _with_own_error(proof, limit, t_b)


def _with_own_error(proof: Proof, limit: theorem.Limit, t_b: float) -> Proof:
    """Theorem B, or what theorem A says at the model's own eps if that is less."""
    equations, failure = limit.equations, ""
    bounds = []
    if proof.outer_constant is not None and proof.eps_max is not None:
        problem = equations.problem
        bounds.append(theorem.error_from_constant(problem, proof.outer_constant, proof.eps_max))
    try:
        pieces = full_pieces(equations, _work(equations, _PATH_WORK))
        bounds.append(theorem.error_at_own_eps(limit, pieces, t_b))
    except (Stuck, NotClosed) as error:
        failure = str(error)

    least = min((bound for bound in bounds if bound is not None), default=None)
    if least is None:
        detail = f"{proof.detail} The error at the model's own eps is not enclosed: {failure}."
        return replace(proof, detail=detail)
    return replace(proof, error_at_most=least, t_b=t_b)
