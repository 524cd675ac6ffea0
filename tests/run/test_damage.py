"""A stored file that is not as gpuint wrote it gets a ValueError, and is left alone."""

import copy
import io
import json
import tracemalloc
import zipfile
from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest

import gpuint
from tests.helpers import cube, quietly

KINDS = ["checkpoint", "checkpoint 6", "result", "grid"]


def call(path, n=2**10):
    """Its checkpoint has jobs that train, fill histograms and keep values."""
    halves = gpuint.Histogram(lambda x: x[:, 0], [0, 0.5, 1])
    options = {"method": gpuint.Vegas("strata", bins=4), "n": n, "histograms": [halves], "engine": "arrays"}
    with quietly():
        return gpuint.integrate(lambda x: np.exp(x[:, 0] * x[:, 1]), cube(2), seed=1, checkpoint=path, **options)


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(path, members, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


class Stored:
    def __init__(self, kind, path):
        self.path = path
        if kind == "checkpoint 6":
            path.write_bytes((Path(__file__).parents[1] / "data" / "checkpoint-6-small.zip").read_bytes())
        elif kind == "checkpoint":
            call(path)
        else:
            (call(None) if kind == "result" else call(None).grid).save(path)
        self.open = {"result": gpuint.Result.load, "grid": gpuint.Grid.load}.get(kind, call)
        self.members = members_of(path)
        self.header = json.loads(self.members["header.json"])

    def edited(self, place, value):
        header = copy.deepcopy(self.header)
        reduce(getitem, place[:-1], header)[place[-1]] = value
        return {"header.json": json.dumps(header)}

    def assert_refused(self, changes, cause="damaged", compression=zipfile.ZIP_STORED):
        pack(self.path, self.members | changes, compression)
        before = self.path.read_bytes()
        with pytest.raises(ValueError, match=cause) as caught:
            self.open(self.path)
        assert str(self.path) in str(caught.value)
        assert self.path.read_bytes() == before


@pytest.fixture(params=KINDS)
def stored(request, tmp_path):
    return Stored(request.param, tmp_path / "stored.zip")


def places(item, place=()):
    """The path to each part of a header. An array counts as one part."""
    if isinstance(item, list) or (isinstance(item, dict) and set(item) != {"array"}):
        for key, part in item.items() if isinstance(item, dict) else enumerate(item):
            yield (*place, key)
            yield from places(part, (*place, key))


def test_any_field_of_the_wrong_type(stored):
    for place in places(stored.header):
        stored.assert_refused(stored.edited(place, [{"not": "this"}]))


def test_a_missing_or_unknown_field_is_named(stored):
    *rest, (last, _) = stored.header["content"].items()
    stored.assert_refused(stored.edited(("content",), dict(rest)), f"lacks .'{last}'")
    stored.assert_refused(stored.edited(("content", "colour"), "red"), "cannot have .'colour'")


@pytest.mark.parametrize("array", [np.array(["text"]), np.zeros((3, 1, 2, 5))], ids=["type", "shape"])
def test_any_array_of_the_wrong_form(stored, array):
    for name in sorted(stored.members.keys() - {"header.json"}):
        stored.assert_refused({name: npy(array)}, "damaged|another integrand")


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("goals",), []),
        (("goals", 0, 1, "confidence"), 1.5),
        (("seed",), -1),
        (("steps",), 10**15),
        (("entries",), []),
        (("entries", 0, 2), 10**15),
        (("entries", 0, 3), []),
        (("values",), []),
    ],
)
def test_a_checkpoint_whose_parts_do_not_agree(place, value, tmp_path):
    stored = Stored("checkpoint 6", tmp_path / "run.ckpt")
    stored.assert_refused(stored.edited(("content", *place), value))


def test_a_state_that_was_edited(tmp_path):
    stored = Stored("checkpoint", tmp_path / "run.ckpt")
    text = stored.header["content"]["state"]["text"].replace('"spent":', '"spent":1', 1)
    stored.assert_refused(stored.edited(("content", "state", "text"), text), "was changed")


def test_a_format_that_was_never_released(tmp_path):
    stored = Stored("checkpoint 6", tmp_path / "run.ckpt")
    stored.assert_refused(stored.edited(("version",), 5), "never released")


@pytest.mark.parametrize("edges", [[0, np.nan, 1], [0, 0.7, 0.3, 1], [0, 1, 2]])
def test_a_grid_whose_edges_do_not_rise(edges, tmp_path):
    stored = Stored("grid", tmp_path / "grid.zip")
    stored.assert_refused({"array0.npy": npy([edges] * 2)}, "do not rise")


@pytest.mark.parametrize("compression", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_compressed_members(stored, compression):
    stored.assert_refused({}, "compressed members", compression)


def test_a_compressed_member_is_not_unpacked(tmp_path):
    pack(tmp_path / "large.zip", {"header.json": b" " * 2**24}, zipfile.ZIP_DEFLATED)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="compressed members"):
            gpuint.Result.load(tmp_path / "large.zip")
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_an_array_that_is_used_twice(stored):
    stored.assert_refused(stored.edited(("content",), [{"array": "array0"}] * 2), "used twice")
