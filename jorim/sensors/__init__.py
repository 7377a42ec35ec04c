"""Filling in lost measurements, finding faulty ones, and choosing the most useful sensors."""

from jorim.sensors._importance import importance
from jorim.sensors._monitor import Check, Monitor
from jorim.sensors._select import Selection, select

__all__ = ["Check", "Monitor", "Selection", "importance", "select"]
