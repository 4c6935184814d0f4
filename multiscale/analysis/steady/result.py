"""What `equilibria` returns, and how it prints."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from multiscale.reduction.spectrum import number

# The width of a table, and of the list of negative counts in one of its columns.
_WIDTH = 96
_NAMES_WIDTH = 30
# The most eigenvalues that it lists for one equilibrium.
_MOST_EIGENVALUES = 8
_STABLE = {True: "yes", False: "no", None: "undecided"}


@dataclass(frozen=True)
class Equilibrium:
    """A point of rest.

    Attributes
    ----------
    values : dict
        Each state and output. One that has cells is given by its total, as "sum(name)".
    eigenvalues : tuple of complex
        By falling real part. Conserved sums and counters have none. A large or stratified model
        has its leading eigenvalue only.
    type : str
        Such as "stable focus", "saddle" or "attracting continuum".
    stable : bool or None
        None if the eigenvalues do not decide it.
    dimension : int
        Positive if the point is one of a continuum.
    free : tuple of str
        The states that vary along that continuum.
    negative : tuple of str
        The counts that are negative here, which makes the point infeasible.
    counters : dict
        The rate of each state that nothing depends on and no conserved sum fixes. If that is not
        zero, the state's value is NaN. If it is zero, any value would do.
    """

    values: dict[str, float]
    eigenvalues: tuple[complex, ...]
    type: str
    stable: bool | None
    dimension: int = 0
    free: tuple[str, ...] = ()
    negative: tuple[str, ...] = ()
    counters: dict[str, float] = field(default_factory=dict)


class Equilibria(list[Equilibrium]):
    """What `equilibria` returns: a list of Equilibrium that prints as a table.

    Attributes
    ----------
    conserved : list of str
        The sums that were held at their starting values.
    """

    def __init__(self, found: Iterable[Equilibrium] = (), conserved: Sequence[str] = ()) -> None:
        super().__init__(found)
        self.conserved = list(conserved)

    def __str__(self) -> str:
        lines = [f"Equilibria found: {len(self)}. The search is not exhaustive."]
        if self.conserved:
            laws = textwrap.shorten("; ".join(self.conserved), 3 * _WIDTH, placeholder=" ...")
            lines.append(f"Conserved, and held at the starting value: {laws}.")
        notes = [note for place, point in enumerate(self, 1) for note in _notes(place, point)]
        parts = [_wrapped(lines), *_tables(self), _wrapped(notes)]
        return "\n\n".join(filter(None, parts))

    __repr__ = __str__


def _wrapped(lines: Sequence[str]) -> str:
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines)


def _tables(found: Sequence[Equilibrium]) -> list[str]:
    """A row for each state and a column for each equilibrium, in as many tables as that takes."""
    if not found:
        return []
    spectra = [[number(v) for v in point.eigenvalues if v.imag >= 0] for point in found]
    depth = min(max(map(len, spectra)), _MOST_EIGENVALUES)
    any_negative = any(point.negative for point in found)
    labels = ["", *found[0].values, "type", "stable"]
    if any_negative:
        labels.append("negative count")
    if depth:
        labels += _filled(["eigenvalues"], depth)

    margin = _padded(labels)
    tables = [margin]
    for place, (point, spectrum) in enumerate(zip(found, spectra, strict=True), 1):
        cells = [f"#{place}", *(_value(point, name) for name in point.values)]
        cells += [point.type, _STABLE[point.stable]]
        if any_negative:
            names = textwrap.shorten(", ".join(point.negative), _NAMES_WIDTH, placeholder=" ...")
            cells.append(names or "-")
        if len(spectrum) > depth:
            spectrum = [*spectrum[: depth - 1], "..."]
        column = _padded(cells + _filled(spectrum, depth))

        if place > 1 and len(tables[-1][0] + column[0]) > _WIDTH:
            tables.append(margin)
        tables[-1] = [left + cell for left, cell in zip(tables[-1], column, strict=True)]
    return ["\n".join(line.rstrip() for line in table if line.strip()) for table in tables]


def _filled(cells: list[str], count: int) -> list[str]:
    """With empty cells added, to make so many."""
    return cells + [""] * (count - len(cells))


def _padded(cells: Sequence[str]) -> list[str]:
    width = max(map(len, cells))
    return [f"  {cell:{width}}" for cell in cells]


def _value(point: Equilibrium, name: str) -> str:
    if name not in point.counters:
        return f"{point.values[name]:.7g}"
    rate = point.counters[name]
    if rate == 0:
        return "any"
    if rate > 0 or rate < 0:
        return f"{'grows' if rate > 0 else 'falls'} at {abs(rate):.7g}"
    return "changes"


def _notes(place: int, point: Equilibrium) -> list[str]:
    notes = []
    if point.dimension:
        free = textwrap.shorten(", ".join(point.free), _WIDTH, placeholder=" ...")
        notes.append(
            f"#{place} is one point of a continuum of dimension {point.dimension} "
            f"(varying: {free})."
        )
    if point.negative:
        notes.append(f"#{place} has a negative count, so it is not feasible.")
    if point.stable is None:
        notes.append(f"#{place}: eigenvalues do not decide its stability. Simulate from near it.")
    return notes
