"""Solving many problems: side by side, or one after another."""
