"""The cost of one gradient of a whole model: python benchmarks/gradients.py [section ...]"""

import sys

import numpy as np
import numpyro
import numpyro.distributions as dist
import rivals
from timing import in_new_process, peak_megabytes, print_versions, seconds_per_gradient

import numpyro_lincon as lc


def observed(prior, *args, **options):
    """A model that observes each coefficient once, with noise."""

    def model():
        beta = prior("beta", *args, **options)
        y = np.random.default_rng(0).normal(size=beta.shape)
        numpyro.sample("y", dist.Normal(beta, 1.0), obs=y)

    return model


def zero_sum_normal(name, shape, centered):
    tau = numpyro.sample(f"{name}_tau", dist.HalfCauchy(1.0))
    if centered:
        return numpyro.sample(name, dist.ZeroSumNormal(tau, shape))
    return tau * numpyro.sample(name, dist.ZeroSumNormal(1.0, shape))


def compare(title, **models):
    times = seconds_per_gradient(models)
    print(title)
    for name, seconds in times.items():
        print(f"  {name:28} {1e6 * seconds:10.2f} us {seconds / times['default']:9.2f} x default")


def literal(A, constraint):
    return observed(rivals.literal, A, np.asarray(constraint.basis()))


def plain():
    c = lc.sum_to_zero(1000)
    compare(
        "Horseshoe, sum-to-zero, K = 1000",
        default=observed(lc.horseshoe, c),
        unconstrained=observed(rivals.unconstrained, 1000),
        cholesky=observed(lc.horseshoe, c, method="cholesky"),
        literal=literal(np.ones((1, 1000)), c),
    )


def dense():
    A = np.random.default_rng(0).normal(size=(10, 1000))
    for title, rows, c in [
        ("dense A, J = 10, K = 1000", A, lc.linear(A)),
        ("30 x 30 interaction", rivals.two_way_rows(30, 30), lc.sum_to_zero((30, 30))),
        ("6 x 10 interaction", rivals.two_way_rows(6, 10), lc.sum_to_zero((6, 10))),
    ]:
        compare(f"Horseshoe, {title}", default=observed(lc.horseshoe, c), literal=literal(rows, c))


def ridge():
    for shape in [(100,), (10_000,), (30, 30)]:
        compare(
            f"Hierarchical ridge, shape {shape}",
            default=observed(lc.hierarchical_ridge, lc.sum_to_zero(shape)),
            ZeroSumNormal_centered=observed(zero_sum_normal, shape, True),
            ZeroSumNormal_noncentered=observed(zero_sum_normal, shape, False),
        )


def in_groups(size, count):
    labels = np.random.default_rng(0).permutation(np.arange(size) % count)
    return observed(lc.horseshoe, lc.sum_to_zero(size, groups=labels if count > 1 else None))


def groups():
    size = 100_000
    compare(
        "Horseshoe, K = 100,000",
        default=in_groups(size, 1),
        in_10000_shuffled_groups=in_groups(size, 10_000),
    )
    print(f"  peak memory with groups: {in_new_process('alone', size, 10_000)[1]:.0f} MB")


def scaling():
    print("Horseshoe, sum-to-zero, each K in its own process")
    for size in (100, 10_000, 100_000, 1_000_000):
        seconds, megabytes = in_new_process("alone", size, 1)
        print(f"  K = {size:9,} {1e6 * seconds:10.1f} us {megabytes:6.0f} MB peak")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        model = in_groups(*map(int, sys.argv[2:]))
        print(seconds_per_gradient({"model": model})["model"], peak_megabytes())
    else:
        print_versions()
        sections = {f.__name__: f for f in (plain, dense, ridge, groups, scaling)}
        for name in sys.argv[1:] or sections:
            sections[name]()
