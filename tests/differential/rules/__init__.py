"""More of the grammar, a module a topic.

A module may have rules (`EITHER`, `BATCHED`, `POINTWISE`) and the `SCOPE` and `WORDS` that they use, as in `grammar`.
It may also have `STARTS`, `NEEDED` and `TRIALS` for its functions, as in `test_signatures`.
"""

import importlib
import pkgutil

TOPICS = {found.name: importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)}


def gathered(name):
    """The dicts of this name, as one."""
    return {key: value for topic in TOPICS.values() for key, value in getattr(topic, name, {}).items()}
