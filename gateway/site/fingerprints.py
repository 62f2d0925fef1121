"""Hashes that say whether two sites are the same, for one purpose or another."""

import hashlib
import json
from typing import Any

from gateway.site.site import Site

_WITHOUT_EFFECT = frozenset(
    ["name", "deadline", "sources", "server", "write_back", "certificates", "store", "web", "data", "profile"]
)


def canonical(value: Any) -> str:
    """Tables keep their order, which decides the order of the states and which source is the first."""
    return json.dumps(value, separators=(",", ":"), default=str)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def configuration_text(site: Site) -> str:
    """Everything that was configured, with the profile in use. It holds no secret."""
    return canonical({"site": site.document, "model_file": site.model_digest})


def numerical_part(document: dict[str, Any]) -> dict[str, Any]:
    """What decides the numbers, given the samples and a profile."""
    return {key: value for key, value in sorted(document.items()) if key not in _WITHOUT_EFFECT}


def numerics(site: Site) -> str:
    return digest(canonical([numerical_part(site.document), site.model_digest]))[:16]


def estimate_layout(site: Site) -> str:
    """Between sites that agree on this, an estimate means the same and can be carried over."""
    config = site.config
    return canonical(
        [
            _without_noise(config.model.model_dump(exclude_defaults=True)),
            site.model_digest,
            [state.name for state in site.system.states],
            [(s.name, s.measures, s.may_drift, s.may_shift) for s in site.system.sensors],
            [state.jump > 0 for state in site.system.states],
            [variable.name for variable in site.system.model.inputs],
            sorted(site.conversions.items()),
            config.faults.enabled,
            config.period,
        ]
    )


def lab_layout(site: Site) -> str:
    """Likewise, for the labs' corrections."""
    sensors, corrected = site.config.sensors, dict.fromkeys(lab.corrects for lab in site.config.labs.values())
    tags = [
        (name, sensors[name].node, site.conversions.get(name))
        if name in sensors
        else (name, estimate_layout(site))
        for name in corrected
    ]
    return canonical([tags, site.config.period])


def _without_noise(table: Any) -> Any:
    """A table that had nothing else goes too, as does a key that is not given."""
    if not isinstance(table, dict):
        return table
    kept = {key: _without_noise(value) for key, value in table.items() if not _is_noise(key, value)}
    return {key: value for key, value in kept.items() if value not in (None, {})}


def _is_noise(key: str, value: Any) -> bool:
    return key.endswith("noise") and not isinstance(value, dict)
