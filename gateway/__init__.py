"""An OPC UA soft sensor. `__all__` is its supported Python surface, which docs/python.md describes."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gateway.engine.result import Output, Result, SensorHealth
    from gateway.engine.soft_sensor import SoftSensor
    from gateway.errors import BadInput
    from gateway.site.site import load_site

__all__ = ["BadInput", "Output", "Result", "SensorHealth", "SoftSensor", "load_site"]

_HOMES = {"BadInput": "errors", "SoftSensor": "engine.soft_sensor", "load_site": "site.site"}


def __getattr__(name: str) -> Any:
    """Imported on first use, since the command line must set up NumPy before it is loaded."""
    if name not in __all__:
        raise AttributeError(f"module 'gateway' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gateway.{_HOMES.get(name, 'engine.result')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
