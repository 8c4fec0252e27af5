"""Simulation studies: designs × estimators × sizes × runs, on a laptop or a Dask cluster."""

from fastcapce.simulation._designs import Draw, two_samples
from fastcapce.simulation._paper import paper_design, paper_estimators
from fastcapce.simulation._store import read_store
from fastcapce.simulation._study import Study
from fastcapce.simulation._summary import summarize

__all__ = [
    "Draw",
    "Study",
    "paper_design",
    "paper_estimators",
    "read_store",
    "summarize",
    "two_samples",
]
