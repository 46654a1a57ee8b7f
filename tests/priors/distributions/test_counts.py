"""The negative binomial's quick density is NumPyro's, and SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.util import potential_energy
from scipy import special, stats

from numpyro_lincon._inference.coordinates import Target, TracedModel
from numpyro_lincon._priors.distributions import with_quick_density

pytestmark = pytest.mark.quick


def test_the_density_and_its_slope_hold_from_tiny_sizes_to_huge(dtype):
    size, mean, y = np.meshgrid(np.logspace(-6, 5, 23), [1e-3, 1, 40, 3e3], [0, 1, 2, 7, 50, 4000])
    size, mean = size.astype(dtype).astype(float), mean.astype(dtype).astype(float)

    def density(size):
        return with_quick_density(dist.NegativeBinomial2(mean, size)).log_prob(y)

    found, slope = jax.jit(lambda x: jax.jvp(density, (x,), (x,)))(size)
    # The reference adds the factors one by one, since log-gamma functions of 1e5 lose digits.
    steps = np.arange(y.max())
    is_factor, each = steps < y[..., None], size[..., None] + steps
    ways = (is_factor * np.log(each / (1 + steps))).sum(-1)
    expected = ways - size * np.log1p(mean / size) - y * np.log1p(size / mean)
    pull = (is_factor / each).sum(-1) - np.log1p(mean / size) + (mean - y) / (size + mean)
    np.testing.assert_allclose(expected, stats.nbinom(size, size / (size + mean)).logpmf(y), 1e-4)
    scale = 1 + abs(ways) + abs(expected) + y + special.xlog1py(size, mean / size)
    assert (abs(found - expected) < 50 * np.finfo(dtype).eps * scale).all()
    assert (abs(slope - size * pull) < 50 * np.finfo(dtype).eps * scale).all()


def test_the_edges_of_the_support_are_numpyros():
    fn, y = dist.NegativeBinomial2(jnp.array([[0.0], [2.0]]), 3.0, validate_args=False), [0, 1]
    found = with_quick_density(fn).log_prob(np.array(y))
    np.testing.assert_allclose(found, stats.nbinom(3, [[1], [0.6]]).logpmf(y), atol=1e-5)
    checked = with_quick_density(dist.GammaPoisson(2.0, 1.0, validate_args=True))
    with pytest.warns(UserWarning, match="support"):
        assert (checked.log_prob(np.array([-1, 0.5])) == -np.inf).all()


class Doubled(dist.GammaPoisson):
    def log_prob(self, value):
        return 2 * super().log_prob(value)


@pytest.mark.parametrize(
    "law", [dist.GammaPoisson, dist.NegativeBinomialProbs, dist.NegativeBinomialLogits, Doubled]
)
def test_a_fit_sees_the_same_energy_under_wrappers_and_handlers(law):
    y = np.arange(12).reshape(3, 4)

    def model():
        fn = law(numpyro.sample("size", dist.Gamma(2, 1)), 0.3).expand([4])
        scale, mask = np.array([1, 2, 0.5]), np.array([True, True, False])
        with numpyro.plate("rows", 3), handlers.scale(scale=scale), handlers.mask(mask=mask):
            numpyro.sample("y", fn.mask(y[0] != 2).to_event(1), obs=y)

    target = Target(TracedModel(model, (), {}))
    found = jax.jit(target.potential)(target.blank, np.array([0.4]))
    expected = jax.jit(lambda x: potential_energy(model, (), {}, {"size": x}))(0.4)
    assert found == pytest.approx(float(expected), rel=1e-5)
