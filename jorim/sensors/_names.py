"""The names of sensors, from the columns of a table or the index of one of its rows."""

from typing import Any

Names = tuple[str, ...]

_SHOWN = 10
"""A message lists no more sensors than this."""


def names_of(table: Any) -> Names | None:
    """Those of a DataFrame or a Series. An array has none."""
    labels = getattr(table, "columns", getattr(table, "index", None))
    return None if labels is None or callable(labels) else tuple(map(str, labels))


def require_names(names: Names | None, **tables: Any) -> None:
    """Refuse a table whose sensors are not these, in this order. Labels 0, 1, 2… name nothing."""
    if names is None:
        return
    for argument, table in tables.items():
        given = names_of(table)
        if given is None or given == names or given == tuple(map(str, range(len(given)))):
            continue
        absent, unknown = sorted({*names} - {*given}), sorted({*given} - {*names})
        causes = [f"it lacks {listed(absent)}"] * bool(absent)
        causes += [f"it has the unknown {listed(unknown)}"] * bool(unknown)
        raise ValueError(
            f"{argument} must have the columns of the recordings, in the same order, but "
            f"{' and '.join(causes) or 'their order differs'}. Pass "
            "table.reindex(columns=recordings.columns), or a plain array in that order."
        )


def listed(items: list[Any]) -> str:
    more = f" and {len(items) - _SHOWN} more" * (len(items) > _SHOWN)
    return ", ".join(map(str, items[:_SHOWN])) + more
