"""Counts of keys, and keys of text, however the rows are cut."""

import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastcapce._moments.keys import Census
from fastcapce.kernels._hashing import hash_texts


@given(st.lists(st.lists(st.integers(0, 30)), min_size=1), st.integers(1, 40))
def test_a_census_counts_as_python_does(parts, most):
    census, *others = (Census(np.array(part, int), most) for part in parts)
    for other in others:
        census += pickle.loads(pickle.dumps(other))
    expected = Counter(key for part in parts for key in part)
    assert census.complete == (len(expected) <= most)
    if census.complete:
        assert list(zip(*census.counted(), strict=True)) == sorted(expected.items())


@pytest.mark.quick
def test_texts_share_a_key_only_if_they_are_equal():
    texts = [
        b"\0" * n + end + b"\0" * m for n in range(11) for m in range(11) for end in (b"", b"a")
    ]
    keys, offsets = np.empty(len(texts), np.uint64), np.cumsum([0, *map(len, texts)])
    hash_texts(np.frombuffer(b"".join(texts), np.uint8), offsets, keys)
    assert len(set(texts)) == len(set(keys)) == len(set(zip(texts, keys, strict=True)))
