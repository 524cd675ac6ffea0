"""Python's control flow on a point's value, and tests of the whole batch."""

import cmath

SCOPE = {"cmath": cmath}
WORDS = {
    "test": r"x[0] \> 0|x[1] \< x[2]|$r|not $r|$r \> 0.5|-1 \< $r \<= 1|$b and x[3] \> 0|x[4] \> 1 or not $b",
    "number": "x[5]|$r|0.5|2|float($r)",
    "fails": "math.sqrt(x[0])|1 / float(x[1])|math.floor(x[2])|TABLE[int(x[3])]",
}
POINTWISE = r"""
(#number) if #test else (#number)
(#fails) if #test else -1.0
$r <and|or> (#number)
(#test) <and|or> (#test)
<any|all>(t \> $r for t in x)
sum(t for t in x if t \> $r)
~cmath.<exp|sqrt|log|sin>(complex(np.clip(np.nan_to_num(x[0]), -9, 9), 0.5)) + 9
!if #test: x[<0|5>] = #number\nelif #test: x[1] += 1\nelse: x[::2] *= 2
!t = x[:3]\nif #test: t = x[3:]\nx[0] = t[1]
!t = 1.0\nif #test:\n    t = #number\n    if #test: t = t * 2\nx[2] = t
!t = []\nif #test: t.append($r)\nt.append(1.5)\nx[3] = t[0] + len(t)
!t = 0\nfor u in x:\n    if u \> $r: <break|continue>\n    t += 1\nelse: t -= 7\nx[4] = t
!t = 0.0\nfor k in range(<3|9>):\n    t = t / 2 + x[0]\n    if t \> $r: <break|continue>\n    t += k\nx[1] = t
!t, k = min(abs(x[<0|1>]), 99.0), 0\nwhile t \> 0.25<| and k \< 3>:\n    t /= 2\n    k += 1\nx[5] = t + k
!def g(t):\n    if #test: return t\n    for k in range(6):\n        if t \< k: return -k\n    return 9.5\nx[0] = g($r)
"""
BATCHED = r"""
!t = x[:, 0] \> <0|1|1e9>\nif t.any(): x[t, 1] = <2|x[t, 2]>
!t = x[:, 1] \< <0|-1e9>\nif not np.all(t): x[~t] *= 2
"""
