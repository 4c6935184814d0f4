"""The random numbers of many runs at once. Those of one run depend on no other run.

Every bit here is part of what a seed means: a change gives users other runs for the same seed.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfinv, gammaln

# The two 32-bit words of a key of Threefry, each of shape (runs,).
Key = tuple[Array, Array]

# Hörmann's method holds from this mean up.
_SMALL_MEAN = 10
# Single precision cannot test a draw of a larger mean, whose skewness is under 0.01 anyway.
_LARGE_MEAN = 1e4
# The mean that Hörmann's method is given where its draw is not used.
_UNUSED_MEAN = 1e5

# SplitMix64: the increment of its counter, and the shift and the factor of each round of mixing.
_GOLDEN_GAMMA = 0x9E3779B97F4A7C15
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
# Threefry: the constant of its key schedule, and the rotations of its odd and even blocks.
_KEY_PARITY = 0x1BD11BDA
_ODD_ROTATIONS = (13, 15, 26, 6)
_EVEN_ROTATIONS = (17, 29, 16, 24)


class Noise(NamedTuple):
    """What a run may use in one move."""

    exponential: Array
    uniform: Array
    key: Key


def streams_of(seed: Any, numbers: Array) -> Array:
    """For each run, from its number, the 64 bits at which its stream begins."""
    root = jax.random.key(seed, impl="threefry2x32")
    keys = jax.vmap(partial(jax.random.fold_in, root))(numbers)
    return jax.vmap(partial(jax.random.bits, dtype=jnp.uint64))(keys)


def noise_for(streams: Array, moves: Array) -> Noise:
    """Arrays of shape (moves, runs), given the numbers of the moves.

    The bits are SplitMix64's (Steele, Lea and Flood, 2014). JAX's own generator would cost more
    than the rest of a move.
    """
    counters = moves.astype(jnp.uint64)[:, None]
    bits = streams + counters * jnp.uint64(_GOLDEN_GAMMA)
    for shift, factor in _MIXING:
        bits = bits ^ (bits >> shift)
        bits = bits * jnp.uint64(factor)

    # Each half gives a number strictly between 0 and 1, and both together are a key.
    halves = jnp.stack([bits, bits >> 32]).astype(jnp.uint32)
    first, second = (halves + 0.5) / 2**32
    return Noise(exponential=-jnp.log(first), uniform=second, key=(halves[0], halves[1]))


def spare_uniform(key: Key) -> Array:
    """For each run, a number in [0, 1) that owes nothing to the rest of its move."""
    # The subkeys 0 and 1 are those of `poisson`.
    (uniform,) = _uniform(_subkey(key, 2), 1)
    return uniform.astype(jnp.float64)


def poisson(key: Key, means: Array) -> Array:
    """Poisson counts for means of shape (kinds of event, runs).

    They are those of `jax.random.poisson`, or `normal` for large means, for each run's key. On a
    CPU that takes several times as long: it loops over the rounds of its generator, and runs both
    of its methods for every run, whether or not their draws are used.
    """
    is_large = means > _LARGE_MEAN
    deviates = _normal(_subkey(key, 0), len(means))
    normal = jnp.round(means + jnp.sqrt(means) * deviates)

    key = _subkey(key, 1)
    single = jnp.where(is_large, 0.0, means).astype(jnp.float32)
    is_small = ~(single >= _SMALL_MEAN)
    few = _by_arrivals(key, jnp.where(is_small, single, 0))
    needs_rejection = ~is_small.all(axis=0)
    many = _by_rejection(key, jnp.where(is_small, _UNUSED_MEAN, single), needs_rejection)

    exact = jnp.where(is_small, few, many)
    return jnp.where(is_large, normal, exact)


def _subkey(key: Key, counter: Any) -> Key:
    """Threefry-2x32 in 20 rounds (Salmon et al., 2011), of the block (0, counter)."""
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(_KEY_PARITY))
    left = key[0]
    right = key[1] + np.uint32(counter)

    # Five blocks of four rounds, with a part of the key added after each block.
    for block in range(1, 6):
        for rotation in _ODD_ROTATIONS if block % 2 else _EVEN_ROTATIONS:
            left = left + right
            rotated = (right << rotation) | (right >> (32 - rotation))
            right = left ^ rotated
        left = left + schedule[block % 3]
        right = right + schedule[(block + 1) % 3] + np.uint32(block)
    return left, right


def _uniform(key: Key, count: int) -> Array:
    """(count, runs) in [0, 1), from the 23 bits that single precision holds."""
    left, right = _subkey(key, np.arange(count)[:, None])
    mantissa = (left ^ right) >> 9
    return mantissa.astype(jnp.float32) * np.float32(2**-23)


def _normal(key: Key, count: int) -> Array:
    """(count, runs), by inverting the distribution function at 52 random bits."""
    left, right = _subkey(key, np.arange(count)[:, None])
    high = left.astype(jnp.uint64) << 20
    low = right.astype(jnp.uint64) >> 12
    uniform = (high | low).astype(jnp.float64) * 2.0**-52

    # erfinv is infinite at -1, so the range begins just above it.
    lowest = np.nextafter(-1.0, 0.0)
    return np.sqrt(2) * erfinv(2 * uniform + lowest)


def _by_arrivals(key: Key, means: Array) -> Array:
    """Counts the arrivals of a process of unit rate before the time `means` (Knuth, 1969)."""

    def next_arrival(carry: tuple[Key, Array, Array]) -> tuple[Key, Array, Array]:
        key, clock, counts = carry
        uniform = _uniform(_subkey(key, 1), len(means))
        clock = clock - jnp.log(uniform)
        return _subkey(key, 0), clock, counts + (clock < means)

    def is_unfinished(carry: tuple[Key, Array, Array]) -> Array:
        _, clock, _ = carry
        return jnp.any(clock < means)

    zeros = jnp.zeros_like(means)
    _, _, counts = jax.lax.while_loop(is_unfinished, next_arrival, (key, zeros, zeros))
    return counts


def _by_rejection(key: Key, means: Array, is_wanted: Array) -> Array:
    """Hörmann's transformed rejection with a squeeze, PTRS (1993), for the runs that want it.

    A run draws all its counts anew until each has been accepted once, and keeps the last that was.
    The letters and the constants are the paper's.
    """
    b = 0.931 + 2.53 * jnp.sqrt(means)
    a = -0.059 + 0.02483 * b
    hat_area = 1.1239 + 1.1328 / (b - 3.4)
    squeeze = 0.9277 - 3.6224 / (b - 2)

    def propose(carry: tuple[Key, Array]) -> tuple[Key, Array]:
        key, counts = carry
        u = _uniform(_subkey(key, 1), len(means)) - 0.5
        v = _uniform(_subkey(key, 2), len(means))
        margin = 0.5 - jnp.abs(u)
        k = jnp.floor((2 * a / margin + b) * u + means + 0.43)

        log_height = jnp.log(v * hat_area / (a / (margin * margin) + b))
        log_chance = -means + k * jnp.log(means) - gammaln(k + 1)
        is_in_squeeze = (margin >= 0.07) & (v <= squeeze)
        is_possible = (k >= 0) & ((margin >= 0.013) | (v <= margin))
        is_accepted = is_in_squeeze | (is_possible & (log_height <= log_chance))

        is_still_drawing = (counts < 0).any(axis=0)
        counts = jnp.where(is_accepted & is_still_drawing, k, counts)
        return _subkey(key, 0), counts

    def is_unfinished(carry: tuple[Key, Array]) -> Array:
        _, counts = carry
        return jnp.any(counts < 0)

    # A count of -1 is still to be drawn.
    undrawn = jnp.where(is_wanted, -1, jnp.zeros_like(means))
    _, counts = jax.lax.while_loop(is_unfinished, propose, (key, undrawn))
    return counts
