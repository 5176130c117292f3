"""A client of PARTIME's coordinator, on numpy arrays.

`partime.pipeline` and `partime.balancing` are the interface for PyTorch modules.
"""

import pkgutil

from ._api import Error
from ._client import Client, serve
from ._reports import Description, Layer, Stage, StageStatus, Status
from ._stream import Result, Stream

__all__ = [
    "Client",
    "Description",
    "Error",
    "Layer",
    "Result",
    "Stage",
    "StageStatus",
    "Status",
    "Stream",
    "serve",
]
__version__ = "0.3.0"

# protoc puts a user's own stubs in `partime/v1/`, which this package must not hide.
__path__ = pkgutil.extend_path(__path__, __name__)
