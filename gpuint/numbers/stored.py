"""The form that a stored result must have, and the stored form of its slopes."""

from typing import Any

import numpy as np

from gpuint.forms import COUNT, SEED, Maybe, Numbers, check, ensure
from gpuint.numbers.linear import Terms
from gpuint.numbers.sources import Source

DERIVATIVES = {"grad": 1, "log_grad": 1, "hess": 2}  # fields, and how many positions lead to a result in each


def _check_histogram(each: dict[str, Any], shape: tuple[int, ...]) -> None:
    edges, number = Numbers("f", (None,)), Numbers("fc", shape)
    paired = isinstance(each.get("edges"), list)
    check(each.get("edges"), (edges, edges) if paired else edges, "a histogram's edges")
    bins = Numbers("fc", (*(len(axis) - 1 for axis in (each["edges"] if paired else [each["edges"]])), *shape))
    check(
        each, {"edges": object, "values": bins, "stderr": bins, "underflow": (number,) * 2, "overflow": (number,) * 2}
    )


def check_result(content: dict[str, Any]) -> None:
    """That each field has its type, and the shape that goes with the value's."""
    check(content["value"], Numbers("fc"), "value")
    shape = np.shape(content["value"])
    number, real, flag = Numbers("fc", shape), Numbers("f", shape), bool | np.bool_
    reals = np.size(content["value"]) * (1 + np.iscomplexobj(content["value"]))
    form = {
        **dict.fromkeys(["value", "stderr", "sign"], number),
        **dict.fromkeys(["log_value", "log_stderr"], real),
        **dict.fromkeys(["confidence", "seconds"], float),
        **dict.fromkeys(["converged", "reliable", "_statistical", "_by_logarithm"], flag),
        **dict.fromkeys(["n_evals", "n_nan"], COUNT),
        **dict.fromkeys(["method", "device", "engine"], str),
        "interval": (number, number),
        "log_interval": (real, real),
        "cov": Maybe(Numbers("f", (reals, reals))),
        "warnings": [str],
        "seed": SEED,
        "history": [(COUNT, number, number, flag)],
        "grid": Maybe({"edges": object, "domain": object, "limits": object}),
        "histograms": [dict],
        "_notes": [str],
        "_spreads": Maybe(Numbers("f", (None, reals))),
        "_terms": Maybe([dict]),
        "_item": range(-1, 1 << 64),
        "_names": Maybe({"names": [str], "shapes": [[COUNT]]}),
        **dict.fromkeys(["adapted", "_items", *DERIVATIVES], Maybe(dict)),
    }
    check(content, form)
    for each in content["histograms"]:
        _check_histogram(each, shape)


def terms_content(terms: Terms) -> list[dict[str, Any]]:
    return [{"source": vars(source), "slopes": (x.data, x.indices, x.indptr)} for source, x in terms.values()]


def restored_terms(content: list[dict[str, Any]], size: int) -> Terms:
    from scipy import sparse

    terms = {}
    for each in content:
        count = len(each["source"]["stderr"])
        own, lengths = (
            Numbers("f", (count,)),
            {"spreads": Maybe(Numbers("f", (None, count))), "items": Maybe(Numbers("i", (count,)))},
        )
        check(
            each["source"],
            {
                "key": str,
                "drift": Maybe(own),
                "seed": SEED,
                "item": int,
                "size": own,
                "stderr": own,
                "df": own,
                "random": Numbers("b", (count,)),
                **lengths,
            },
        )
        source, slopes = Source(**each["source"]), sparse.csr_array(tuple(each["slopes"]), shape=(size, count))
        slopes.check_format()
        ensure(source.items is None or (source.items < count).all(), "a source has more items than outputs")
        ensure((source.items is None) == (source.drift is None), "a source is half a batch")
        terms[source.key] = source, slopes
    return terms
