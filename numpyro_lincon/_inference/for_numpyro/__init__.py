"""What serves NumPyro's own `MCMC` and `SVI`: `adapt` and `AutoShrinkage`.

They read a model as `lc.fit` does: `PilotTarget` is a `Target` on the same trace, and its curvature
comes from the same derivatives and probes. The rest cannot be shared, for three reasons.

- NumPyro runs what they return, on any later data and under any handlers. So their coordinates are
  a handler (adapted.py, separate.py), where those of `lc.fit` belong to the trace of one data set.
- Users hold saved parameters and adapted models, whose layout must not change. It follows which
  latents count as Gaussian (split.py) and how they are coupled (joint.py, quadratic.py,
  curvature.py), while `lc.fit` is free to choose better in each release.
- The pilot runs inside the user's `jit` and `vmap` for a stated number of gradients, and must be
  quick to compile. So it is a small sampler of its own (pilot.py), and not the warm-up of NUTS.
"""

from .adapted import AdaptedModel
from .curvature import require_dense_site
from .guide import AutoShrinkage, refuse_discrete
