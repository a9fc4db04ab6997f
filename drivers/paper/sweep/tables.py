"""The stored runs as CSV."""

from dataclasses import fields

from sweep.plan import Size, Space
from sweep.store import Store

_ERRORS = (
    *(field.name for field in fields(Space)),
    *("source", "unknowns", "energy_error", "l2_error"),
    *(f"{part}_cpu_seconds" for part in ("element", "build", "solve", "reference")),
)
_TIMES = ("run", "ranks", "wall_seconds", "cpu_seconds")


def write_tables(store: Store, size: Size) -> None:
    """Write errors.csv and times.csv from all runs of this size, whichever driver did them."""
    names = store.matching(f"A?-fine{size.fine}-coarse*")
    records = [store.load(name) | {"run": name} for name in names]
    records.sort(key=lambda record: (record["coefficient"], record["coarse"], record["run"]))
    solves = [record for record in records if "energy_error" in record]
    for name, columns, rows in ("errors", _ERRORS, solves), ("times", _TIMES, records):
        if rows:
            store.write_table(name, [{column: row[column] for column in columns} for row in rows])
    wall, cpu = (sum(record[clock] for record in records) / 60 for clock in _TIMES[2:])
    print(f"{len(records)} stored runs took {wall:.1f} minutes, and {cpu:.1f} of CPU time")
