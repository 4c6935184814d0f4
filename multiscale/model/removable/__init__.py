"""Finding the removable singularities of an expression, such as that of x/(1 - exp(-x)) at 0.

poles        where in an expression a factor of a denominator may cancel
probe        whether it does, by a series about one of its zeros
zeros        the changes of variable that put such a zero at the origin
logarithms   products such as x*log(x), which have no series
flat         the smooth part of an expression, written out

The form in which a rate is written does not matter, and neither do the model's own numbers. A
wrong find costs time only, since `limit.with_limit` checks it again on the real values.
"""
