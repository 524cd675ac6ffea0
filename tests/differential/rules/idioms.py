"""Indices and masks, sorts, plain arrays that are written to, and library code that is traced as it stands."""

from scipy import integrate

SCOPE = {"integrate": integrate}
WORDS = {
    "rows": "np.arange(len(x))",
    "picked": r"np.where(x[:, 0] \> 0)[0]|np.flatnonzero(x[:, 1])|np.nonzero(x[:, 2] \< 1)|#rows[x[:, 0] \> 0]",
    "tiled": "np.tile(TABLE, (n, 1))|np.repeat(COUNTS[None], n, 0)|np.broadcast_to(TABLE, (n, 5)).copy()",
    "column": "$i % 3|$i % 4 - 2|$i|np.argmax(x, -1)",
}
EITHER = r"""
np.argsort($R, axis=-1<|, kind='stable'|, stable=True>)
np.sort(np.tile($R, 6), kind='stable')[..., ::7] + 0
np.take_along_axis($A1, np.argsort($A1.real, kind='stable')[..., <:2|::-1>], -1)
np.partition($R, 1)[..., 1] + 0
np.<argmax|argmin>($R, axis=-1, keepdims=True)
np.<median|ptp>($R, axis=-1#keep) + 0
~np.<quantile|percentile>($F, <0|0.3|0.5|0.9|1>, axis=-1#keep) + 0
np.<max|min|sum|prod>(<$I|$B>, axis=-1, initial=<0|1><|, where=$B>)
np.<max|min>($F1, axis=-1, initial=#float<|, where=$F1 \> 0>) + 0
~np.<nansum|nanprod|nanmean>($F, axis=-1)
~np.<logaddexp|hypot>.<reduce|accumulate>($F, axis=-1)
np.<fmax|fmin|subtract>.<reduce|accumulate>($F, axis=-1) + 0
np.insert($A, <0|1|-1>, <2|0.5|$r>, axis=-1)
np.pad($A1, [(0, 0)] * ($A1.ndim - 1) + [(<0|1>, <0|2>)]<|, constant_values=2.5|, 'edge'|, 'wrap'|, 'reflect'>)
np.choose($i % <3|4>, [$r, <$r|2>, <$r|0.5>])
np.isin($r, [0, 1, 0.5]<|, invert=True>)
np.isclose($f, <$f|1>, atol=0.5)
np.digitize($r, KNOTS[::-1]<|, right=True>)
~np.linspace(<0|#tame>, #tame, <2|5>, <True|False>, axis=-1) + 99
~np.tensordot(<$F|$C>, MATRIX, <1|(-1, 1)>)
~np.gradient($F, 0.5, axis=-1)
~integrate.<trapezoid|cumulative_trapezoid|simpson>($F, dx=0.5, axis=-1)
np.<negative|cumsum|sort>([$i1, $i1 + 1]<|, axis=0>)[1]
np.<linspace(0, 1, 4)|eye(4)|array([3, 1, 2, 7])>[$i % 4]
np.kron($I, <[1, 2]|[[2, 0, -1]]>)
np.block([$A1, <$A|$A1[..., :1]>])
np.<triu|tril>($C[..., None] + np.ones(3))
np.broadcast_arrays($a, $A)[<0|1>]
!np.put_along_axis($A1, np.argmax($A1.real, -1, keepdims=True), <0|2.5>, -1)
!np.copyto($a, <$r|2|0.5>, where=$b<|, casting='unsafe'>)
!np.putmask($a, $b, <$r|2>)
!i = np.nonzero($R1 \> 0); $R1[i] <=|+=> <2|$R1[i] * 2|$R[i]>
!i = np.where(x \> 0); x[i] = TABLE[i[-1] % 5]
"""
BATCHED = r"""
$A[#rows, #column]
$A[#rows[:, None], <$I % 3|[0, 2]>]
$A[#rows, <:|0|None>, #column]
$A.T[#column, #rows]
(np.floor($F1.<ravel()|flatten()|reshape(-1)>) + <1|$F.ravel()>).reshape(<$F1.shape|len(x), -1|-1, 2, 3|-1, len(x)>)
np.c_[$a, <$a|x[:, :2]>]
np.vectorize(lambda a, b: <a + b|a / b|abs(a) * 2.0|math.sqrt(a)><|, otypes=[float]|, otypes=[complex]>)($r, <$r|2>)
np.apply_along_axis(lambda t: <t[0] * 2.0|t[::-1] + 0.5|np.outer(t[:2], t[:3]) + 0.5>, -1, $R)
!$A[#rows, #column] <=|+=> <$r|2|0.5>
!$A[#rows[:, None], $I % 3] = <$R|2>
!np.add.at($A, (#rows, #column), <1|$r>)
!i = #picked; $a1[i] <=|+=> <$a[i]|2 * $a1[i]|1>
!i = np.flatnonzero(x[:, 0] \> 0); j = i[<x[i, 1] \> 0|np.where(x[i, 2] \< 1)[0]>]; $a[j] = <x[j, 3]|x[j][:, 4]|3>
!m = x[:, 0] \> 0; t = np.ones(<m.sum()|np.count_nonzero(m)|len(x[m])>); t *= x[m, 1]; $a[m] = t
!m = x[:, 0] \> 0; k = #column; $A[m, k[m]] <=|*=> <x[m, k[m]]|2>
!m = x[:, 0] \> 0; t = x.T; t[<:|1|1:3>, m] = <t[0, m]|2>
!n = len(x); t = #tiled; t[:, 1] = $r; x[:, :5] = t
"""
POINTWISE = r"""
np.r_[<0|0.5|1:3>, $a]
np.diag($A<|, 1>)
np.meshgrid($R, TABLE<|, indexing='ij'>)[<0|1>]
np.searchsorted(np.sort($R), $r<|, side='right'>)
np.convolve($I, <$I|[1, 2]|[1, -2, 3]>, <'full'|'same'|'valid'>)
~np.interp($r, <KNOTS|np.sort(x[:5])>, x[1:]) + 0
<np.max|np.min|len|np.size>($R1[$R1 \> 0]) + 0
~np.<sum|prod|mean>($A[x \> 0])
np.flatnonzero($R \> 0)[<0|-1>]
!$A[#column] <=|+=> <$r|2>
!t = <MATRIX[0].copy()|np.arange(6)|2 * np.arange(6.0)|np.array([1, 2.0] * 3)>; u = t[:]; t[$i % 6] = $r; x[:] = u
"""

STARTS = {
    "np.apply_along_axis": ["np.cumsum, 0, m"],
    "np.block": ["[[m, m], [m, 2 * m]]"],
    "np.choose": ["k % 2, [m[:, 0], 2]"],
    "np.convolve": ["m[:, 0], m[0]"],
    "np.diag": ["m", "m[0]"],
    "np.insert": ["m, 1, 7"],
    "np.linspace": ["m[0], m[1]"],
    "np.pad": ["m, 1"],
    "np.put_along_axis": ["m, k[:, None] % 2, 7, 1"],
    "np.meshgrid": ["m[0], m[1]"],
    "np.broadcast_arrays": ["m, m[0]"],
    "np.fill_diagonal": ["m, 7"],
    "m.searchsorted": ["1"],
    **{f"np.{name}": ["m", "m, initial=0.25"] for name in ("max", "min", "amax", "amin")},
}
NEEDED = {"kth": "1", "q": "0.3"}
TRIALS = {"endpoint": "False", "num": "3", "invert": "True", "indexing": "'ij'", "mode": "'clip'; 'wrap'; 'same'"}
TRIALS["axes"] = "(0, 1); [(1, 0), (1, 0), (1, 0)]; (0, 0)"
