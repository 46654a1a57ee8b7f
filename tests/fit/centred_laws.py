"""Laws with a density of the user's own, which keep their coordinates and so their funnels."""

import numpyro.distributions as dist


class OwnLaplace(dist.Laplace):
    def log_prob(self, value):
        return super().log_prob(value)


class OwnStudentT(dist.StudentT):
    def log_prob(self, value):
        return super().log_prob(value)


CENTRED_LAWS = [OwnLaplace, lambda *x: OwnStudentT(200, *x)]
