"""The integral over a domain with no volume."""

from dataclasses import dataclass

import numpy as np

from gpuint.estimation.estimate import Estimate
from gpuint.estimation.samplers import Sampler
from gpuint.legacy.core.assessment import Report
from gpuint.legacy.core.base import Method, Run, Steps


@dataclass(frozen=True)
class Empty(Method):
    name = "exact"

    def steps(self, run: Run) -> Steps[None]:
        integrand = run.task.integrand
        m = integrand.form.components
        zeros = np.zeros(m * (1 + sum(histogram.slots for _, histogram in integrand.histograms)))
        cross = np.zeros((len(zeros), integrand.form.crossed))
        estimate = Estimate(
            exponent=zeros.astype(int),
            mean=zeros,
            variance=zeros,
            cross=cross,
            df=np.inf,
            n=0,
            peaks=np.zeros((1, m)),
            scatter=zeros[:m],
            nonzero=np.ones(m),
            nans=0,
            rounding=0.0,
            statistical=False,
        )
        if run.task.domain.dim > 1:
            estimate = estimate.doubting(
                "an axis has zero width, so the integral is 0. To hold a coordinate fixed, pass it in args."
            )
        run.sampler = Sampler(estimate=estimate)
        yield Report(estimate)
        while True:
            yield None
