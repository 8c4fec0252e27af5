"""Simulation studies: designs × estimators × sizes × runs, on a laptop or a Dask cluster."""

from fastcapce.simulation._designs import Draw, two_samples
from fastcapce.simulation._grid import grid
from fastcapce.simulation._paper import paper_design, paper_estimators
from fastcapce.simulation._performance import performance
from fastcapce.simulation._plots import plot_intervals, plot_performance
from fastcapce.simulation._store import read_store
from fastcapce.simulation._study import Study
from fastcapce.simulation._summary import summarize
from fastcapce.simulation._targets import At, Average, Group, Rejects

__all__ = [
    "At",
    "Average",
    "Draw",
    "Group",
    "Rejects",
    "Study",
    "grid",
    "paper_design",
    "paper_estimators",
    "performance",
    "plot_intervals",
    "plot_performance",
    "read_store",
    "summarize",
    "two_samples",
]
