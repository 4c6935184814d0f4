"""The stages of a reduction, from the fastest scale to the slowest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from multiscale.errors import ReductionError
from multiscale.model import scales
from multiscale.model.calculus import taylor
from multiscale.model.model import Model
from multiscale.model.nodes import symbol
from multiscale.model.reading import derived
from multiscale.reduction.course import Course
from multiscale.reduction.stage import Stage, first_stage, has_other_chart, in_other_chart
from multiscale.reduction.validity import sampled, turns_vertical


class Chain(NamedTuple):
    """The `reduced` model that some stages end in, and the model that each of them reduces."""

    stages: tuple[Stage, ...]
    sources: tuple[Model, ...]
    reduced: Model


def chain_of(model: Model, order: int = 0, known: Sequence[Stage] = ()) -> Chain:
    """Reduce a model again and again, until it has no small parameter left.

    Above order 0, the stages of order 0 are `known`, and decide the charts.
    """
    stages: list[Stage] = []
    current = model
    while current.small:
        rates = scales.layer_field(current).values()
        zero = {symbol(n): sp.S.Zero for n, value in current.parameters.items() if value == 0}
        if any(rate.xreplace(zero) != 0 for rate in rates):
            stage = known[0] if known and not stages else first_stage(current)
            if len(stages) < len(known):
                stage = replace(stage, chart=known[len(stages)].chart)
            stages.append(stage)
            current = stage.at_order(order)
        elif stages:
            # The faster layer left nothing at this scale, so only the limit remains to be taken.
            pinned = {s: value for s, value in zero.items() if any(r.has(s) for r in rates)}
            current = _limit(current, pinned, order)
        else:
            eps = current.small[-1]
            raise ReductionError(
                f"Nothing is fast: no term in 1/{eps} is other than zero. Write the model in slow "
                f'time, so that the fast equations read z = "(...)/{eps}".'
            )
    return Chain(tuple(known or stages), tuple(stage.source for stage in stages), current)


def _limit(model: Model, pinned: Mapping[sp.Symbol, sp.Expr], order: int) -> Model:
    """`pinned` are the parameters that must stay at zero for there to be no layer."""
    eps = symbol(model.small[-1])
    depth = scales.depth(model)
    equations = {}
    for state, rate in scales.fast_time_field(model).items():
        terms = taylor(rate.xreplace(pinned), eps, depth + order)
        equations[state] = sp.Add(*(eps ** (k - depth) * c for k, c in enumerate(terms)))
    return model.replace(
        equations=derived(equations),
        parameters={n: v for n, v in model.parameters.items() if symbol(n) not in pinned},
        definitions=derived(model.definitions) | {s.name: 0 for s in pinned},
        small=model.small if depth > 1 else model.small[:-1],
    )


def surveyed(chain: Chain, end: float) -> tuple[Chain, Course]:
    """The chain of order 0 in a chart that serves along its path, and that path."""
    *faster, last = chain.stages
    course = Course(chain.stages, end)
    if chain.reduced is not last.reduced or not has_other_chart(last):
        return chain, course

    for survey in course.surveys:
        survey.refine()
    validity = course.validity(sampled)
    if validity.failure or turns_vertical(last, validity):
        other = in_other_chart(last)
        again = Course([*faster, other], end)
        # If the solve fails in both charts, the chart is not to blame.
        fails_in_both = validity.failure and again.validity(sampled).failure
        if not fails_in_both:
            return chain._replace(stages=(*faster, other), reduced=other.reduced), again
    return chain, course
