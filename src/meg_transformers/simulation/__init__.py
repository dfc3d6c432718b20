"""Recordings with a known truth."""

from meg_transformers.simulation.bids import write_simulation
from meg_transformers.simulation.recording import Simulation, simulate

__all__ = ["Simulation", "simulate", "write_simulation"]
