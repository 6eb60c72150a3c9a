"""A name for the type of a job's descriptions."""

from typing import Any, TypeAlias

JsonObject: TypeAlias = dict[str, Any]
"""A dict that `json.dumps` can write. The type of each value depends on its key."""
