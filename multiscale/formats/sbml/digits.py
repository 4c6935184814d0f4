"""Numbers with all their digits in an SBML file. libsbml writes fifteen, and a float has up to 17.

So libsbml is given a placeholder for each number, and those are replaced in its text.
"""

import re
import sys

import numpy as np

_PLACEHOLDER = re.compile(
    r'<cn> (\d+)\.5 </cn>|(?<= value=")(\d+)\.5|(?<= initialAmount=")(\d+)\.5'
)
# So many digits go through any float and back unchanged.
_SAFE_DIGITS = 15


def is_denormal(value: float) -> bool:
    """libsbml cannot read such a number in an attribute, but can in a formula."""
    return 0 < abs(value) < sys.float_info.min


class Digits:
    """Call it on a number to get its placeholder."""

    def __init__(self) -> None:
        self._places: dict[float, int] = {}

    def __call__(self, value: float) -> float:
        return self._places.setdefault(float(value), len(self._places)) + 0.5

    def restored(self, text: str) -> str:
        values = list(self._places)

        def written(match: re.Match[str]) -> str:
            value = values[int(next(filter(None, match.groups())))]
            return _in_mathml(value) if match[1] else repr(value)

        return _PLACEHOLDER.sub(written, text)


def _in_mathml(value: float) -> str:
    """A reader multiplies out the two parts of an e-notation, which would round a long mantissa."""
    mantissa, _, exponent = repr(value).partition("e")
    if exponent and (sum(map(str.isdigit, mantissa)) <= _SAFE_DIGITS or is_denormal(value)):
        return f'<cn type="e-notation"> {mantissa} <sep/> {int(exponent)} </cn>'
    return f"<cn> {np.format_float_positional(value, trim='-')} </cn>"
