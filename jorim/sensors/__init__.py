"""Filling in lost measurements, finding faulty ones, and choosing the most useful sensors."""

from jorim.sensors._importance import importance
from jorim.sensors._monitor import Monitor
from jorim.sensors._screen import Screening
from jorim.sensors._select import Selection, select
from jorim.sensors._state import Check

__all__ = ["Check", "Monitor", "Screening", "Selection", "importance", "select"]
