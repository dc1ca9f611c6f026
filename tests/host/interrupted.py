"""Run by `test_guest`: solves that never end by themselves, each of which gets a Ctrl-C."""

import os
import signal
import threading
import time

import jax
import jax.numpy as jnp

import jaxopt_lite as jl


def solve(x0, steps):
    def slow(x):
        return jax.lax.fori_loop(
            0, steps, lambda _, total: total / 2 + jnp.cos(x + total).sum(), 0.0
        )

    return jl.minimize(slow, x0, method="nelder-mead", stop=jl.Stop(max_steps=5)).x


def in_a_loop(x0, steps):
    return jax.lax.scan(lambda x, _: (solve(x, steps), None), x0, length=1000)[0]


def interrupt(function, x0):
    function = jax.jit(function)
    function(x0, 1).block_until_ready()
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        function(x0, 2**30).block_until_ready()
    except KeyboardInterrupt:
        time.sleep(0.3)
        before = time.process_time()
        time.sleep(0.3)
        print("busy" if time.process_time() - before > 0.1 else "ended", flush=True)
    assert jnp.isfinite(function(x0, 1)).all()


signal.signal(signal.SIGINT, signal.default_int_handler)
interrupt(solve, jnp.full(2, 0.01))
interrupt(jax.vmap(solve, (0, None)), jnp.full((100_000, 2), 0.01))
interrupt(in_a_loop, jnp.full(2, 0.01))
