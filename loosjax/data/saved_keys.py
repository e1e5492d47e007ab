"""The keys under which a saved fit, in format 1, says how its data were read.

Each table maps a key in the file to the field of the record that it holds. The keys
are the format, so they must stay. To rename a field, change only the right side.
"""

from collections.abc import Mapping
from typing import Any

ENCODING = {
    "kind": "kind",
    "design": "design",
    "space": "space",
    "replicates": "replicates",
    "response": "response",
    "units": "units",
    "id": "id",
    "variable_units": "variable_units",
    "weights": "weights",
}
DESIGN = {
    "formula": "formula",
    "names": "names",
    "roles": "roles",
    "levels": "levels",
    "state": "state",
    "ranges": "ranges",
}
SPACE = {
    "names": "names",
    "units": "units",
    "directions": "directions",
    "central_longitude": "central_longitude",
    "crs": "crs",
}
REPLICATES = {
    "name": "name",
    "labels": "labels",
    "times": "times",
    "time_units": "time_units",
    "calendar": "calendar",
}


def write(record: object, keys: Mapping[str, str], **plain: object) -> dict[str, Any]:
    """A record's fields by key. `plain` replaces the fields that JSON cannot hold."""
    fields = vars(record) | plain
    return {key: fields[field] for key, field in keys.items()}


def read(saved: Mapping[str, object], keys: Mapping[str, str]) -> dict[str, Any]:
    """The saved values by field, with lists as tuples. Unknown keys are ignored."""
    fields = {field: saved[key] for key, field in keys.items() if key in saved}
    return {
        field: tuple(value) if isinstance(value, list) else value
        for field, value in fields.items()
    }
