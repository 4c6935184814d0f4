"""The largest input that is taken. The manual lists these, which a test checks.

Raise one freely, but never lower it: what users have stored must still open.
"""

from multiscale.errors import InputError

# Files: their size, the entries in one, and the nesting of XML.
FILE_BYTES = 200_000_000
FILE_ENTRIES = 500_000
XML_DEPTH = 150

# Expressions. Past these, sympy would run out of time, of memory or of Python's stack.
NAME_LENGTH = 1000
EXPRESSION_LENGTH = 1_000_000
NESTING = 60
DEPTH = 150
TERMS = 200_000
EXPONENT = 1000
DIGITS = 3000

# Models.
STATES = 5000
SECTION_ENTRIES = 50_000
CELLS = 1_000_000
COUPLED_VALUES = 200_000_000
SWITCHES = 100_000
WAITING_EVENTS = 1024

# Tables of cells or of data.
TABLE_ROWS = 2_000_000
TABLE_COLUMNS = 2000
TABLE_VALUES = 20_000_000

# Results.
RUNS = 20_000_000
SAVED_VALUES = 200_000_000


def check(count: float, limit: int, what: str, advice: str, place: object = "") -> None:
    """`what` is a plural noun, and `advice` a sentence."""
    if count > limit:
        where = f"{place}: " if place else ""
        raise InputError(f"{where}{count:,} {what} are over the limit of {limit:,}. {advice}")
