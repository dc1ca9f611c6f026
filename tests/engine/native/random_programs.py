"""Random programs against XLA: `python -m tests.engine.native.random_programs 0 20000`.

Floats start as small multiples of 1/4, and whatever is inexact is rounded back to such a value or
is an output only. So sums are exact in any order, and no comparison hangs on a last bit.
"""

import random
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.cases import compile_quickly
from tests.engine.native.differential import assert_same, reference, run

ROWS, TOGETHER = 3, 10
DTYPES = ["f8", "f8", "f4", "i4", "i8", "u1", "?"]
LENGTHS = [1, 2, 3, 3, 5, 13, 17, 40]
SMOOTH = [
    jnp.sin,
    jnp.tanh,
    jnp.arctan,
    jax.nn.sigmoid,
    jax.scipy.special.erf,
    lambda x: jnp.exp(-x * x / 64),
    lambda x: jnp.log(2 + x * x),
    lambda x: (1 + x * x) ** 0.3,
    lambda x: x / (1 + x * x),
]


def tamed(x):
    """Small and on the grid again."""
    return jnp.round(jnp.clip(x, -8, 8) * 4) / 4 if x.dtype.kind == "f" else x


class Program:
    """Draws one program from `seed`; the same one each time that it is called."""

    def __init__(self, seed, long=False):
        self.seed, draw, values = seed, random.Random(seed), np.random.default_rng(seed)
        lengths = draw.sample(LENGTHS, 2)
        self.arrays, self.shared = [], []
        for k in range(3):
            shape = (
                tuple(draw.choices(lengths, k=draw.randint(k == 0, 2)))
                if not long or k
                else (4100 + seed % 9,)
            )
            self.shared.append(k > 0 and draw.random() < 0.4)
            quarters = values.integers(-12, 13, shape if self.shared[-1] else (ROWS, *shape))
            dtype = np.dtype(draw.choice(DTYPES))
            self.arrays.append(
                np.asarray(
                    quarters / 4
                    if dtype.kind == "f"
                    else quarters > 0
                    if dtype.kind == "b"
                    else quarters
                ).astype(dtype)
            )

    def __call__(self, *inputs):
        self.draw, self.pool = random.Random(self.seed), list(inputs)
        for _ in range(self.draw.randint(2, 6)):
            self.pool.append(tamed(self.operation(self.draw.choice(self.pool[-3:]), 2)))
        return [*self.pool[-2:], self.differentiated(self.pool[-1].astype(float) % 4)]

    def like(self, x):
        """Another value that broadcasts against x, in its type."""
        other = self.draw.choice(self.pool)
        if other.ndim > x.ndim or any(
            a not in (1, b) for a, b in zip(other.shape[::-1], x.shape[::-1])
        ):
            other = (
                jnp.resize(other, x.shape)
                if other.size * x.size < 2000 and self.draw.random() < 0.5
                else other.ravel()[-1]
            )
        return (jnp.abs(other) if x.dtype.kind == "u" else other).astype(x.dtype)

    def index(self, shape=()):
        other = self.draw.choice(self.pool).ravel()
        return (jnp.resize(other[:7], shape).astype("i4") % 64 - 12) // self.draw.choice([1, 4])

    def operation(self, x, depth):
        if x.dtype == bool and self.draw.random() < 0.7:
            x = x.astype(self.draw.choice(DTYPES[:-1]))
        kinds = [self.elementwise] + [self.reshaping, self.indexing, self.reducing] * (x.ndim > 0)
        result = self.draw.choice(kinds + [lambda x: self.control(x, depth)] * (depth > 0))(x)
        return result if 0 < result.size <= 20_000 else x

    def elementwise(self, x):
        y = self.like(x)
        options = [
            jnp.add,
            jnp.multiply,
            jnp.maximum,
            jnp.minimum,
            jnp.less,
            jnp.equal,
            lambda x, y: jnp.where(x > y, y, x),
        ]
        options += [
            lambda x, _: (
                jnp.abs(x).astype(self.draw.choice(DTYPES))
                if x.dtype != "i8"
                else (x % 32).astype("f4")
            )
        ]
        if x.dtype.kind in "iu":
            options += [
                lax.div,
                lax.rem,
                jnp.bitwise_xor,
                jnp.left_shift,
                jnp.right_shift,
                jnp.subtract,
            ]
        return self.draw.choice(options)(*jnp.broadcast_arrays(x, y))

    def reshaping(self, x):
        draw, axis = self.draw, self.draw.randrange(x.ndim)
        start = draw.randrange(x.shape[axis])
        pad = (draw.randint(-1, 2), draw.randint(0, 2), draw.randint(0, 1))
        return draw.choice(
            [
                lambda: x.T,
                x.ravel,
                lambda: jnp.flip(x, axis),
                lambda: x.reshape(x.shape[::-1]),
                lambda: lax.slice_in_dim(x, start, None, draw.randint(1, 3), axis),
                lambda: jnp.concatenate([x, jnp.broadcast_to(self.like(x), x.shape)], axis),
                lambda: jnp.stack([x, x + self.like(x)], axis) if x.ndim < 3 else x[0],
                lambda: lax.pad(
                    x, x.ravel()[0], [pad if a == axis else (0, 0, 0) for a in range(x.ndim)]
                ),
                lambda: (
                    x[..., None] * jnp.arange(draw.choice(LENGTHS)).astype(x.dtype)
                    if x.ndim < 3
                    else x[-1]
                ),
                lambda: jnp.tile(x, 2),
            ]
        )()

    def indexing(self, x):
        draw, sizes = self.draw, [self.draw.randint(1, n) for n in x.shape]
        corner, mode = [self.index() for _ in sizes], draw.choice(["clip", "fill"])
        value = self.like(x).ravel()[0]
        return draw.choice(
            [
                lambda: lax.dynamic_slice(x, corner, sizes),
                lambda: lax.dynamic_update_slice(
                    x, jnp.flip(lax.slice(x, [0] * x.ndim, sizes)), corner
                ),
                lambda: x.at[self.index((draw.choice([2, 14]),))].get(
                    mode=mode, fill_value=x.dtype.type(1).item()
                ),
                lambda: x.at[corner[0]].set(value, mode=mode),
                lambda: x.at[..., self.index((3,))].max(value, mode=mode),
                lambda: x.at[self.index((2,))].add(x[0], mode=mode) if x.dtype != bool else x,
            ]
        )()

    def reducing(self, x):
        axis = self.draw.randrange(x.ndim)
        options = [jnp.sum, jnp.max, jnp.min, jnp.any, jnp.argmax, jnp.argmin, jnp.cumsum]
        if x.shape[axis] <= 128:
            options += [jnp.sort, jnp.argsort]
        if x.ndim < 3 and x.size < 2000:
            options += [lambda x, axis: jnp.tensordot(x, x + self.like(x), (axis, axis))]
        return self.draw.choice(options)(x, axis)

    def control(self, x, depth):
        draw = self.draw

        def body(value):
            seed = draw.random()

            def apply(carried):
                draw.seed(seed)  # JAX may trace a body twice
                changed = self.operation(carried, depth - 1)
                return tamed(
                    carried
                    + (changed if changed.shape == x.shape else changed.ravel()[-1])
                    .astype("i4")
                    .astype(x.dtype)
                )

            return apply

        first, second, count = body(x), body(x), self.index()
        return draw.choice(
            [
                lambda: lax.cond(count > 0, first, second, x),
                lambda: lax.fori_loop(0, count % 4, lambda _, c: first(c), x),
                lambda: lax.scan(
                    lambda c, _: (first(c), c),
                    x,
                    None,
                    3,
                    reverse=draw.random() < 0.5,
                    unroll=draw.choice([1, 3]),
                )[draw.randrange(2)],
                lambda: (
                    lax.fori_loop(0, 14, lambda k, c: c.at[k].set(c[k - 1] + c[0]) % 8, x)
                    if x.ndim and x.dtype != bool
                    else x
                ),
            ]
        )()

    def differentiated(self, x):
        outer, inner, weights = self.draw.choice(SMOOTH), self.draw.choice(SMOOTH), self.like(x) % 4

        def function(x):
            y = inner(x + weights)
            return jnp.mean(outer(y * jnp.mean(y) + (jnp.roll(y, 1, -1) if y.ndim else y)))

        return self.draw.choice(
            [function, jax.grad(function), lambda x: jax.jvp(jax.grad(function), (x,), (x,))[1]]
        )(x)


def check(first):
    """The next `TOGETHER` seeds, which XLA compiles as one since it is slow to start."""
    programs = [Program(seed, long=seed % 100 == 99) for seed in range(first, first + TOGETHER)]
    arrays = [a for program in programs for a in program.arrays]
    shared = [k for k, flag in enumerate(f for program in programs for f in program.shared) if flag]
    expected = reference(
        lambda *a: [p(*a[3 * k : 3 * k + 3]) for k, p in enumerate(programs)],
        *arrays,
        shared=shared,
    )
    for k, program in enumerate(programs):
        own = [place for place, flag in enumerate(program.shared) if flag]
        try:
            found = run(program, *program.arrays, shared=own)
        except ValueError as error:
            if not any(why in str(error) for why in ("no native form", "too large", "of stack")):
                raise
            print(f"seed {program.seed} falls back: {error}")
            continue
        try:
            _compare(found, expected[3 * k : 3 * k + 3], program.seed)
        except AssertionError:
            # XLA's fusion can overwrite an array that it still reads, as in seed 5570.
            _compare(
                found, reference(program, *program.arrays, shared=own, fused=False), program.seed
            )
            print(
                f"seed {program.seed} agrees with XLA only where that runs one operation at a time"
            )


def _compare(found, expected, seed):
    assert_same(found[:2], expected[:2], ulps=0, label=f"seed {seed}")
    assert_same(found[2:], expected[2:], ulps=1e5, scale=1, label=f"seed {seed}")


if __name__ == "__main__":
    compile_quickly()
    begin, end, failures = *map(int, sys.argv[1:]), 0
    for first in range(begin, end, TOGETHER):
        try:
            check(first)
        except Exception as error:
            failures += 1
            print(f"FAILED from {first}: {error!r:.400}", flush=True)
        if first % 200 == 0:
            jax.clear_caches()
            print(f"at {first}", flush=True)
    print(f"{end - begin} programs, {failures} failures")
    sys.exit(failures > 0)
