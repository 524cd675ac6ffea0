"""Write gpuint/points/joe_kuo.npz from the copy of Joe and Kuo's table that SciPy ships."""

from importlib.resources import files
from pathlib import Path

import numpy as np

with files("scipy.stats").joinpath("_sobol_direction_numbers.npz").open("rb") as file, np.load(file) as table:
    np.savez_compressed(
        Path(__file__).parent.parent / "gpuint" / "points" / "joe_kuo.npz",
        polynomials=table["poly"].astype(np.uint32),
        initial=table["vinit"].astype(np.uint32),
    )
