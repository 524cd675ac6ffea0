"""Special functions. `tests/special` measures their accuracy; here they meet dtypes, views and broadcasting."""

WORDS = {"sized": "(abs(np.clip(np.nan_to_num($r * 1.0), -9, 9)) + 0.25)"}
EITHER = r"""
~special.<j0|j1|y0|i0e|k0|k1e|digamma|exp1|dawsn>(#sized) + 99
~special.<jv|kve|ive|spherical_jn|expn>(<0|2|np.arange(6)>, #sized) + 99
~special.eval_<legendre|chebyt|laguerre>(<0|3|np.arange(6)>, np.tanh($f)) + 99
~special.<ellipk|ellipe|spence>(1 / (1 + #sized)) + 99
~special.<gammainc|gammaincc>(<2.5|#sized>, #sized) + 99
~special.<sici|fresnel>(#sized)[<0|1>] + 99
"""
STARTS = {
    "special.stdtrit": ["2.5, m / 8"],
    **{f"special.spherical_{kind}n": ["2, abs(m) + 1"] for kind in "jyik"},
    **{f"special.hankel{kind}": ["1, abs(m) + 1"] for kind in (1, 2)},
    "special.sph_harm_y": ["2, 1, m, m"],
    "special.polygamma": ["1, abs(m) + 1"],
    "special.zeta": ["abs(m) + 2"],
    "special.lambertw": ["abs(m)"],
}
TRIALS = {"derivative": "True", "q": "2.5"}
