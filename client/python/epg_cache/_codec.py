"""How the `cached` decorator serialises results."""

import io
import pickle
from collections import OrderedDict
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any, Protocol
from uuid import UUID
from zoneinfo import ZoneInfo

_TYPES = (date, datetime, time, timedelta, timezone, ZoneInfo, Decimal, OrderedDict, UUID)
_TYPES_BY_NAME = {(kind.__module__, kind.__qualname__): kind for kind in _TYPES}
_PROTOCOL = 5


class Codec(Protocol):
    """Turns results into bytes and back. The modules `json` and `pickle` are codecs."""

    def dumps(self, result: Any, /) -> bytes | str:
        """Encodes a result."""

    def loads(self, data: bytes, /) -> Any:
        """Decodes a result."""


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # By default these two pickle through helper functions or types that the unpickler does not
        # allow, so rebuild them from their constructors.
        if type(value) is ZoneInfo and value.key:
            return ZoneInfo, (value.key,)
        if type(value) is UUID:
            return UUID, (value.hex,)
        if (value if isinstance(value, type) else type(value)) in _TYPES:
            return NotImplemented
        raise TypeError(
            f"the result holds a {type(value).__qualname__}; return plain data, or pass a codec"
        )


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        if kind := _TYPES_BY_NAME.get((module, name)):
            return kind
        raise pickle.UnpicklingError(
            f"the cached value names {module}.{name}, which is not plain data"
        )


class _PlainData:
    """Pickle, restricted to the types that database drivers return.

    With unrestricted pickle, anyone who can put a value could run code in its readers.
    """

    def dumps(self, result: Any, /) -> bytes:
        file = io.BytesIO()
        _Pickler(file, _PROTOCOL).dump(result)
        return file.getvalue()

    def loads(self, data: bytes, /) -> Any:
        return _Unpickler(io.BytesIO(data)).load()


PLAIN_DATA: Codec = _PlainData()
