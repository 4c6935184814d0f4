"""`reduce`: a Model to its reduced Model."""

import numbers
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
import xarray as xr
from numpy.typing import ArrayLike

from multiscale.errors import InputError, ReductionError, ReductionWarning
from multiscale.formats.provenance import attributes
from multiscale.model import scales
from multiscale.model.evaluate import Evaluator, constants
from multiscale.model.model import Model, cell_symbols, check_model, checked_fields, horizon_of
from multiscale.model.nodes import symbol
from multiscale.reduction import composite, negative_start
from multiscale.reduction.branches import Branch, branches
from multiscale.reduction.derivation import Chain, chain_of, surveyed
from multiscale.reduction.events import check_events
from multiscale.reduction.findings import Derivation, Findings
from multiscale.reduction.forms.jumps import fast_jumps, needs_no_layers, with_events_at_jumps
from multiscale.reduction.forms.powers import in_whole_powers, not_in_fast_time
from multiscale.reduction.invariants import linear_invariants
from multiscale.reduction.printed import STATES, printed
from multiscale.reduction.stage import layer_invariants
from multiscale.simulation import DEFAULT_POINTS, labelled
from multiscale.solvers.options import read_times
from multiscale.solvers.start import start_of

MAX_ORDER = 3


class ReducedModel(Model):
    """What `reduce` returns: a Model, with what was learnt on the way to it.

    It is made by `reduce` and `auto_reduce`, and its constructor is not for other use. Its outputs
    are those of the full model, with the fast states on the slow manifold: the set on which they
    have caught up with the slow ones. It starts where the layer, their first rapid change, ends.

    Attributes
    ----------
    full : Model
        The model that was reduced.
    order : int
        The number of correction terms.

    Examples
    --------
    >>> import multiscale
    >>> equations = {"x": "-z", "z": "(x^2 - z)/eps"}
    >>> model = multiscale.Model(equations, {"x": 1, "z": 0}, {"eps": 0.01}, small="eps")
    >>> reduced = multiscale.reduce(model)
    >>> reduced.slow, reduced.fast, reduced.manifold
    ((x,), ('z',), {'z': x**2})
    """

    full: Model
    order: int

    def __init__(
        self,
        model: Model,
        full: Model,
        findings: Findings | None = None,
        inner: "ReducedModel | None" = None,
    ) -> None:
        super().__init__(checked_fields(model))
        self.full = full
        self.order = findings.order if findings else 0
        self._findings = findings
        self._for_checks = inner

    def __reduce__(self) -> tuple[Any, ...]:
        """What was learnt holds compiled code, so a copy in another process learns it again."""
        derivation = findings_of(self).derivation
        return derive, (derivation.model, self.order, derivation.states)

    @property
    def fast(self) -> tuple[str, ...]:
        """The states that follow the others."""
        names = dict.fromkeys([*self.full.states, *findings_of(self).stages[0].source.states])
        return tuple(
            name for name in names if any(name in s.fast for s in findings_of(self).stages)
        )

    @cached_property
    def slow(self) -> tuple[sp.Expr, ...]:
        """The states, and sums of states, that the layer leaves unchanged."""
        source = findings_of(self).stages[0].source
        fast = [symbol(name) for name in self.fast]
        found = linear_invariants(scales.singular_parts(source), cell_symbols(source), fast)
        return tuple(invariant.expression for invariant in found)

    @property
    def manifold(self) -> Mapping[str, sp.Expr]:
        """Each fast state that has a formula. The others are in `constraints`."""
        return {name: self.definitions[name] for name in self.fast if name in self.definitions}

    @property
    def layer_problem(self) -> Model:
        """The fastest layer as a Model, in the time t/eps, with a horizon by which it has ended."""
        first = findings_of(self).stages[0]
        return scales.layer_problem(first.source).with_values(time=first.layer.duration)

    @property
    def start(self) -> dict[str, Any]:
        """Where the differential states start: numbers, or arrays over the cells.

        Where totals have taken the place of the full model's own slow states, those follow.
        """
        values = start_of(self)
        evaluate = Evaluator(self, constants(self) | values | {"t": np.float64(0)})
        own = findings_of(self).stages[-1].reduced.derivatives if not self.order else ()
        return {name: evaluate(symbol(name)) for name in (*self.derivatives, *own)}

    @cached_property
    def branches(self) -> tuple[Branch, ...]:
        """The quasi-equilibria found at the start, the chosen one among them. Empty with strata."""
        return tuple(
            branch
            for s in findings_of(self).stages
            for branch in branches(s.source, s.layer.end(), layer_invariants(s.source), s.fast)
        )

    @property
    def valid_until(self) -> float | None:
        """When the manifold stops attracting. None if it never does on the horizon."""
        until = None if self.time is None else findings_of(self).validity.until
        return None if until is None else self.begin + until

    def composite(self, times: ArrayLike | None = None) -> xr.Dataset:
        """The reduced solution with the layer added back, which starts where the full model does.

        Parameters
        ----------
        times : array_like, optional
            By default, 201 even ones on the horizon.

        Returns
        -------
        xarray.Dataset
            The outputs of the full model, as `simulate` gives them.

        Raises
        ------
        SolveError
            If the reduced solution stops early.

        Examples
        --------
        >>> import multiscale
        >>> equations = {"x": "-x", "z": "(x - z)/eps"}
        >>> model = multiscale.Model(equations, {"x": 1, "z": 0}, {"eps": 0.01}, small="eps")
        >>> multiscale.reduce(model).composite([0.01, 1])["z"].values.round(3)
        array([0.622, 0.368])
        """
        wanted = read_times(self.full, times, DEFAULT_POINTS)
        ordered, position = np.unique(wanted - self.begin, return_inverse=True)
        inner = inner_reduction(self)
        path = composite.composite_path(
            inner, findings_of(inner).chain.sources, self.order, ordered
        )
        outputs = path.evaluate({name: symbol(name) for name in self.full.outputs})
        result = labelled(self.full, wanted, {n: v[..., position] for n, v in outputs.items()})
        settings = {"solution": "composite", "order": self.order, "rtol": composite.RTOL}
        return result.assign_attrs(attributes(self.full) | settings)


def findings_of(reduced: ReducedModel) -> Findings:
    """What `reduce` learnt. A reduction that the search found has none of its own."""
    assert reduced._findings is not None
    return reduced._findings


def inner_reduction(reduced: ReducedModel) -> ReducedModel:
    """The reduction in the engine's own small parameter. Its `full` is the rewritten model."""
    return reduced._for_checks or reduced


def reduce(model: Model, order: int = 0, *, states: str = "auto") -> ReducedModel:
    """The limit of a model as its small parameters shrink, with `order` correction terms.

    Parameters
    ----------
    model : Model
        It names its small parameters in `small`.
    order : int
        From 0 to 3. The error is O(eps^(order + 1)), and `verify` measures it. If the model has
        roots of eps, each order adds one power of the root.
    states : {"auto", "own", "totals"}
        At order 0, whether the differential states are the model's "own", or the "totals" that
        the layer conserves. "auto" takes totals where the equations would else be hard to read.

    Returns
    -------
    ReducedModel
        A Model that starts where the layer ends, and also has `fast`, `slow` and `manifold`.

    Raises
    ------
    InputError
        If the model names no small parameter, or an argument is wrong.
    ReductionError
        If the layer ends on no attracting manifold.

    Warns
    -----
    ReductionWarning
        If the manifold stops attracting within the horizon, or may do so. Also if the corrected
        start is negative in a state that cannot be.

    Examples
    --------
    >>> import multiscale
    >>> equations = {"x": "-z", "z": "(x^2 - z)/eps"}
    >>> model = multiscale.Model(equations, {"x": 1, "z": 0}, {"eps": 0.01}, small="eps")
    >>> multiscale.reduce(model).manifold["z"]
    x**2
    """
    reduced = derive(model, order, states)
    if model.time is not None:
        validity = findings_of(reduced).validity
        if validity.until is not None:
            message = f"{validity.sentence()} The reduced model holds only before then."
            warnings.warn(message, ReductionWarning, stacklevel=2)
        elif validity.failure or validity.undecided:
            message = str(validity.failure or validity.sentence())
            warnings.warn(message, ReductionWarning, stacklevel=2)
    if negative := findings_of(reduced).negative_start:
        warnings.warn(negative_start.sentence(negative, order), ReductionWarning, stacklevel=2)
    return reduced


def derive(model: Model, order: int, states: str = "auto") -> ReducedModel:
    """The reduction, with no warning about the horizon."""
    _check_request(model, order, states)
    scaled, scaling = in_whole_powers(model)
    try:
        chain = chain_of(scaled)
    except ReductionError as error:
        is_read_as_fast = scaling.slowing and not str(error).startswith("Nothing is fast")
        raise not_in_fast_time(scaling, str(error)) if is_read_as_fast else error from None
    if scaling.slowing and not chain.reduced.derivatives:
        raise not_in_fast_time(scaling, "Every state would be fast.")

    plain = None
    if jumping := [stage for stage in chain.stages if fast_jumps(stage)]:
        plain = chain if all(map(needs_no_layers, jumping)) else None
        if chain.reduced.derivatives or not plain:
            chain = chain_of(with_events_at_jumps(scaled))
    course = None
    if model.time is not None:
        chain, course = surveyed(chain, horizon_of(model))
    return _finished(Derivation(model, scaling, states, chain, course, plain), order)


def at_order(reduced: ReducedModel, order: int) -> ReducedModel:
    """The same reduction with another number of terms."""
    return reduced if order == reduced.order else _finished(findings_of(reduced).derivation, order)


def without_layers_at_jumps(reduced: ReducedModel) -> ReducedModel:
    """A reduction of order 0 whose fast terms jump in time, with no event at those jumps."""
    plain = chain_of(in_whole_powers(findings_of(reduced).derivation.model)[0])
    return _finished(findings_of(reduced).derivation._replace(plain=plain), 0)


def _finished(derivation: Derivation, order: int) -> ReducedModel:
    """The reduced model of an order, for the user and, within it, for the checks."""
    _check_request(derivation.model, order, derivation.states)
    chain = derivation.chain
    if order:
        check_events(chain.sources[0], order)
        chain = chain_of(chain.sources[0], order, chain.stages)
    else:
        chain = _as_printed(chain, derivation)
    inner_findings = Findings(derivation, order, chain)
    inner = ReducedModel(chain.reduced, chain.sources[0], inner_findings)

    if derivation.plain and not order:
        chain = _as_printed(derivation.plain, derivation._replace(course=None))
    in_users_eps = derivation.scaling.tied(chain.reduced)
    findings = Findings(derivation, order, chain, inner_findings)
    return ReducedModel(in_users_eps, derivation.model, findings, inner)


def _as_printed(chain: Chain, derivation: Derivation) -> Chain:
    """The chain of order 0, with its last equations in the form that is easiest to read."""
    last = chain.stages[-1]
    if chain.reduced is not last.reduced:
        return chain
    path = None
    if derivation.course:
        first = derivation.course.surveys[0]
        path = first.path.before(first.attracting)
    return chain._replace(reduced=printed(last, derivation.states, path))


def _check_request(model: Model, order: int, states: str) -> None:
    check_model(model)
    if not isinstance(order, numbers.Integral) or not 0 <= order <= MAX_ORDER:
        raise InputError(f"The order must be 0, 1, 2 or 3, not {order!r}.")
    if states not in STATES:
        raise InputError(f"The states must be one of {', '.join(STATES)}, not {states!r}.")
    if order and states == "totals":
        raise InputError("Totals are taken as the states at order 0. Leave the states on auto.")
    if not model.small:
        raise InputError(
            f"The model '{model.name}' names no small parameter. Put small = \"eps\" at the top of "
            "its file, add eps to [parameters], and divide the fast terms by it. "
            "Or use --fast or --auto."
        )
    for name in model.small:
        if name not in model.parameters:
            raise InputError(
                f"small: '{name}' is not a parameter. Name the one that it is made of."
            )
    if order and len(model.small) > 1:
        raise ReductionError(
            "Nested scales are reduced at order 0 only, since a correction in one small parameter "
            "is singular in the next. Use order 0, or write each as a power of one eps."
        )
