"""Fields on grids: python benchmarks/spatial.py [icar] [bym2] [space_time]"""

import sys
import time

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from gradients import observed
from jax.tree_util import Partial
from nuts import Sampler
from timing import in_new_process, peak_megabytes, print_versions, seconds_per_gradient

import numpyro_lincon as lc


def grid(rows, columns):
    ids = np.arange(rows * columns).reshape(rows, columns)
    pairs = [(ids[:, :-1], ids[:, 1:]), (ids[:-1], ids[1:])]
    return lc.Graph.from_edges(np.hstack([np.reshape(p, (2, -1)) for p in pairs]).T, ids.size)


def scaled_icar(name, graph):
    return lc.icar(name, graph, scale=numpyro.sample("scale", dist.HalfNormal(1.0)))


def interaction(name, graph):
    return lc.space_time(name, graph, 20, scale=numpyro.sample("scale", dist.HalfNormal(1.0)))


def soft_bym2(name, graph):
    """For a connected graph, with the sum of phi given the penalty Normal(0, 0.001 K)."""
    size, (left, right) = graph.num_nodes, graph.edges.T
    sigma = numpyro.sample(f"{name}_sigma", dist.HalfNormal(1.0))
    rho = numpyro.sample(f"{name}_rho", dist.Beta(0.5, 0.5))
    theta = numpyro.sample(f"{name}_theta", dist.Normal().expand([size]).to_event(1))
    phi = numpyro.sample(f"{name}_phi", dist.ImproperUniform(dist.constraints.real, (), (size,)))
    penalty = dist.Normal(0, 0.001 * size).log_prob(phi.sum())
    numpyro.factor("icar", penalty - 0.5 * ((phi[left] - phi[right]) ** 2).sum())
    mixed = jnp.sqrt(1 - rho) * theta + jnp.sqrt(rho / graph.scaling_factors[0]) * phi
    return numpyro.deterministic(name, sigma * mixed)


def compare_bym2(title, graph, expected, counts):
    def model(prior):
        intercept = numpyro.sample("intercept", dist.Normal(0.0, 5.0))
        numpyro.sample(
            "y", dist.Poisson(expected * jnp.exp(intercept + prior("u", graph))), obs=counts
        )

    print(title)
    rates = []
    for prior in (lc.bym2, soft_bym2):
        sampler, bound = Sampler(), Partial(lambda prior=prior: model(prior))
        runs = [sampler.run(seed, bound) for seed in range(3)]
        ess = sum(run.convergence("u", "u_sigma", "u_rho", "intercept")[1] for run in runs)
        rates.append(ess / sum(run.seconds for run in runs))
        divergences = sum(run.divergences for run in runs)
        print(f"  {prior.__name__:10} {rates[-1]:7.1f} least ESS per s, {divergences} divergences")
    print(f"  ratio {rates[0] / rates[1]:.1f}", flush=True)


def icar():
    sizes = {"1,000 nodes": (25, 40), "10,000 nodes": (100, 100)}
    times = seconds_per_gradient({k: observed(scaled_icar, grid(*v)) for k, v in sizes.items()})
    for name, shape in sizes.items():
        took, megabytes = in_new_process("alone", *shape)
        print(
            f"{name}: gradient {1e6 * times[name]:.0f} us, set-up {took:.1f} s, {megabytes:.0f} MB"
        )


def bym2():
    for side in (8, 20):
        rng, wave = np.random.default_rng(0), np.sin(np.linspace(0, 4, side))
        risk = 0.6 * np.outer(wave, wave).ravel() + 0.2 * rng.normal(size=side**2)
        counts = rng.poisson(10 * np.exp(risk))
        compare_bym2(
            f"BYM2, Poisson counts on a {side} x {side} grid", grid(side, side), 10, counts
        )


def space_time():
    """Type IV over 20 times, with ten times the areas and about ten times the constraints."""
    plain = [observed(interaction, grid(*shape)) for shape in ((10, 20), (40, 50))]
    fitted = [lc.adapt(0, model, information={"beta": (1.0, 0.1)}) for model in plain]
    for name, models in (("plain", plain), ("fitted", fitted)):
        small, large = (1e6 * t for t in seconds_per_gradient(dict(enumerate(models))).values())
        figures = f"{small:,.0f} us at 200 areas, {large:,.0f} us at 2,000"
        print(f"space_time, {name}: {figures}, ratio {large / small:.1f}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        start = time.perf_counter()
        _ = grid(*map(int, sys.argv[2:])).scaling_factors
        print(time.perf_counter() - start, peak_megabytes())
    else:
        print_versions()
        sections = {"icar": icar, "bym2": bym2, "space_time": space_time}
        for section in sys.argv[1:] or sections:
            sections[section]()
