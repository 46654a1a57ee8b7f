"""Time gradients side by side, and measure peak memory in a process of its own."""

import platform
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import potential_energy


def print_versions():
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, NumPyro {numpyro.__version__},"
        f" {jax.default_backend()}, {jax.numpy.zeros(()).dtype}"
    )


def gradient_loop(model):
    """A compiled function that takes n gradients in sequence, as a leapfrog integrator does."""

    def latents():
        sites = handlers.trace(handlers.seed(model, 0)).get_trace().values()
        free = (s for s in sites if s["type"] == "sample" and not s["is_observed"])
        return {s["name"]: biject_to(s["fn"].support).inv(s["value"]) for s in free}

    rng = np.random.default_rng(0)
    point = jax.tree.map(lambda x: rng.uniform(-1, 1, x.shape), jax.eval_shape(latents))
    start, unravel = ravel_pytree(point)
    gradient = jax.value_and_grad(lambda x: potential_energy(model, (), {}, unravel(x)))

    def step(_, carry):
        value, slope = gradient(carry[0])
        return carry[0] - 1e-9 * slope, value

    loop = jax.jit(lambda x, n: jax.lax.fori_loop(0, n, step, (x, 0.0)))
    if not all(np.isfinite(x).all() for x in loop(start, 1)):
        raise FloatingPointError("The benchmark's gradient is not finite.")
    return lambda n: jax.block_until_ready(loop(start, n))


def seconds_per_gradient(models, rounds=15):
    """The median over rounds in which the models take turns."""

    def timed(loop, n):
        start = time.perf_counter()
        loop(n)
        return (time.perf_counter() - start) / n

    loops = {name: gradient_loop(model) for name, model in models.items()}
    counts = {name: max(1, int(0.1 / timed(loop, 3))) for name, loop in loops.items()}
    times = [[timed(loops[name], counts[name]) for name in loops] for _ in range(rounds)]
    return dict(zip(loops, np.median(times, 0), strict=True))


def peak_megabytes():
    """This process's peak resident memory. On Linux `ru_maxrss` would include its parent's."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(*arguments):
    """Run the calling script again, and return the numbers on its last line."""
    command = [sys.executable, sys.argv[0], *map(str, arguments)]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [float(word) for word in output.splitlines()[-1].split()]
