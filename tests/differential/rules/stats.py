"""The distributions of scipy.stats, but for the methods that loop, which take too long to compile by the dozen.

Adding 9 allows for the absolute error of a sum of logarithms.
"""

WORDS = {
    "method": "pdf|logpdf|cdf|sf",
    "counting": "pmf|logpmf|cdf|sf",
    "shape": "2.5|1|-1|0|np.rint(#tame)|abs(#tame) + 0.5",
    "share": "np.rint(#tame * 2) / 16|0.3",
    "count": "$i % 9 - 1|np.floor(#tame)|$b|2",
}
EITHER = r"""
~stats.<halfnorm|halfcauchy|laplace|gumbel_r|rayleigh>.#method(#mild<|, 1|, scale=np.rint(#tame)>) + 9
~stats.<halfcauchy|laplace|gumbel_l|rayleigh|logistic|expon>.<ppf|isf>(#share, #tame) + 9
~stats.<lomax|weibull_min|pareto|invgauss|exponnorm|lognorm>(#shape).#method(#mild) + 9
~stats.<genextreme|genpareto|triang>.<pdf|cdf>(#mild, #share) + 9
~stats.<genextreme|genpareto|triang>.ppf(#share, #share) + 9
~stats.truncnorm.<pdf|logpdf|cdf|sf>(#mild, <-1|-np.inf|np.rint(#tame)>, <2|np.inf|np.rint(#tame)>) + 9
~stats.<bernoulli|geom>.#counting(#count, #share<|, loc=1>) + 9
~stats.<binom|nbinom>.<pmf|logpmf>(#count, <5|$i % 9>, #share) + 9
stats.<bernoulli|geom>.ppf(<0.37|(np.rint(#tame) + 0.37) / 9>, <0.3|np.rint(#tame) / 9>)
"""
