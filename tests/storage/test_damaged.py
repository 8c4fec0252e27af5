"""A damaged or hostile file is refused at once, or is harmless."""

import json
import pickle
import tracemalloc
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fastcapce import load
from tests.helpers import FIXTURES, W, X, answers, examples


def rewrite(source, target, change, **options):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w", **options) as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "model.json":
                document = json.loads(content)
                change(document)
                content = json.dumps(document)
            new.writestr(name, content)
    return target


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_and_newer_files(tmp_path):
    source, path = FIXTURES / "models-v1" / "sieve.capce", tmp_path / "model"
    for content in (
        b"",
        b"a,b\n1,2\n",
        pickle.dumps(Trap(tmp_path / "ran")),
        source.read_bytes()[:-30],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a saved fastcapce model, or is damaged"):
            load(path)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(ValueError, match="version 99, which is newer"):
        load(rewrite(source, path, lambda document: document.update(version=99)))
    with pytest.raises(ValueError, match="compressed"):
        load(rewrite(source, path, lambda document: None, compression=zipfile.ZIP_DEFLATED))


names = st.sampled_from(["parametric.capce", "sieve.capce", "rkhs.capce", "dense.capce"])


@settings(max_examples=examples(300))
@given(name=names, place=st.floats(0, 1, exclude_max=True), flip=st.integers(1, 255))
def test_a_changed_byte_is_refused_or_harmless(tmp_path_factory, name, place, flip):
    source, path = FIXTURES / "models-v1" / name, tmp_path_factory.getbasetemp() / "flipped"
    content = bytearray(source.read_bytes())
    content[int(place * len(content))] ^= flip
    path.write_bytes(content)
    try:
        model = load(path)
    except ValueError:
        return
    np.testing.assert_array_equal(answers(model), answers(load(source)))


def slots(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from slots(value)


RICH = ["panel", "one-term", "caveats", "swapped", "ptsls", "gaussian", "dense", "ntsls-marginal"]
SOURCES = [FIXTURES / "release-0.6.0" / f"{name}.capce" for name in RICH]
SOURCES += sorted((FIXTURES / "models-v1").glob("*.capce"))
EDITS = [-1, 0, 1, 2, 7, 10**6, 10**30, -0.5, 1e308, np.nan, "", "x", None, True, [], {"tuple": []}]
EDITS += [{"record": 0}, {"record": -1}, {"float": "nan"}, {"float": "-inf"}, {"array": [0, [-1]]}]
EDITS += [{"symmetric": {"array": [0, [10**9, 0]]}}]
QUESTIONS = [
    lambda model, w: answers(model, X, w),
    lambda model, w: model.predict_interval(X, w),
    lambda model, w: model.dose_response(X, w, reference=0),
    lambda model, w: model.average_effect_,
    lambda model, w: model.first_stage().treatment,
    lambda model, w: len(model.summary()),
]


@pytest.mark.slow
@settings(max_examples=examples(500))
@given(source=st.sampled_from(SOURCES), seed=st.integers(0, 2**32), value=st.sampled_from(EDITS))
def test_an_edited_document_gives_numbers_or_a_value_error(tmp_path_factory, source, seed, value):
    def change(document):
        # Each kind of record is as likely as another, although most records are features.
        rng, by_kind = np.random.default_rng(seed), {"": [document]}
        for kind, content in document["records"]:
            by_kind.setdefault(kind, []).append(content)
        own = by_kind[rng.choice(list(by_kind))]
        found = list(slots(own[rng.integers(len(own))]))
        node, key = found[rng.integers(len(found))]
        node[key] = value

    path = rewrite(source, tmp_path_factory.getbasetemp() / "edited", change)
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):
        model = load(path)
        for ask in QUESTIONS:
            with suppress(ValueError):
                assert not np.isnan(ask(model, {"w": W, "g": "é"})).any()


def first(document, kind):
    """Return the number and the fields of a document's first record of some kind."""
    return next((i, c["dict"]) for i, (k, c) in enumerate(document["records"]) if k == kind)


def one_array_again(document):
    arrays = [own[key] for own, key in slots(document) if key == "array"]
    largest = {"array": max(arrays, key=lambda array: np.prod(array[1]))}
    document["parameters"]["dict"]["z0"] = {"list": [largest] * 20_000}


def one_feature_again(document):
    first(document, "features")[1]["items"]["tuple"] *= 100


def one_factor_again(document):
    first(document, "feature")[1]["atoms"]["tuple"] *= 20_000


def doubling_records(document):
    for _ in range(100):
        twice = {"tuple": [{"record": len(document["records"]) - 1}] * 2}
        document["records"].append(
            ["chi-squared test", {"dict": dict.fromkeys(["statistic", "df", "p_value"], twice)}]
        )


def endless_empty_array(document):
    document["parameters"]["dict"]["z0"] = {"symmetric": {"array": [0, [10**12, 0]]}}


@pytest.mark.parametrize(
    "change",
    [one_array_again, one_feature_again, one_factor_again, doubling_records, endless_empty_array],
)
def test_a_small_file_cannot_ask_for_much(change, tmp_path):
    path = rewrite(FIXTURES / "release-0.6.0" / "kernels.capce", tmp_path / "model", change)
    tracemalloc.start()
    try:
        with pytest.raises(
            ValueError, match=r"far more than it holds|fault in a (list of )?feature"
        ):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 50 * path.stat().st_size
    finally:
        tracemalloc.stop()
