"""Names for the types that several layers pass around. Annotations everywhere use them in place of `Any`."""

from typing import Any

# What JSON can hold, by name: the attributes of a result, the header of a blob, or the keywords of a stored model.
type Json = dict[str, Any]
