"""What fits of several outcomes on the same rows can share, as no outcome enters it."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from fastcapce._features.features import Features
from fastcapce._features.user_functions import CheckedFunction
from fastcapce._moments.rows import Rows
from fastcapce._threads import thread_count, threads

Kept = TypeVar("Kept")


class _Bytes(bytes):
    """An array's contents. Comparing them all is far quicker than hashing them all."""

    def __hash__(self) -> int:
        return hash(self[:64])


class SharedSums:
    """Keeps what the first fit to ask has found. The others wait, so it takes their threads."""

    def __init__(self) -> None:
        self._lock, self._n_threads = threading.Lock(), thread_count()
        self._slots: dict[Hashable, tuple[threading.Lock, list[Any]]] = {}
        self._tokens: dict[Hashable, object] = {}  # A short key for each long one.
        self._seen: WeakKeyDictionary[Any, object] = WeakKeyDictionary()

    def once(self, find: Callable[[], Kept], *inputs: object) -> Kept:
        """Return what `find` gives. Each fit builds its own `inputs`, so they match by value."""
        with self._lock:
            lock, kept = self._slots.setdefault(self._key(inputs), (threading.Lock(), []))
        with lock:
            if not kept:
                with threads(self._n_threads):
                    kept.append(find())
        return cast(Kept, kept[0])

    def for_pilot(self, pilot: Rows) -> "SharedSums":
        """Return itself if a fit has the first one's `pilot`, or else a store that goes with it.

        Where rows tie, the outcome helps to choose the pilot, and no other fit would want its sums.
        """
        own = self._contents(pilot)
        return self if self.once(lambda: own, "first pilot") == own else SharedSums()

    def _key(self, given: Any) -> Hashable:
        if isinstance(given, np.ndarray):
            return given.shape, _Bytes(given.data)
        if isinstance(given, tuple | list):
            return tuple(map(self._key, given))
        if isinstance(given, CheckedFunction):  # A user's own may have no hash, so it matches none.
            return object()
        if not is_dataclass(given):
            return cast(Hashable, given)
        if given not in self._seen:
            self._seen[given] = self._tokens.setdefault(self._contents(given), object())
        return self._seen[given]

    def _contents(self, given: Any) -> Hashable:
        if isinstance(given, Rows):  # The outcome is their last column.
            return self._key([*given.columns[:-1], given.weights, given.clusters])
        if isinstance(given, Features):  # They are many, and their families are few.
            families = {own for atoms, _ in given for own, _ in atoms}
            keys = {own: self._key(own) for own in families}
            return tuple([(scale, *[(keys[f], j) for f, j in atoms]) for atoms, scale in given])
        return self._key([type(given).__name__, *(getattr(given, f.name) for f in fields(given))])
