"""Runs the engine on a calibrated site, since a good fit does not show how its flags will behave."""

import itertools
from collections import Counter
from collections.abc import Iterable

from gateway.engine.readings import Row
from gateway.engine.soft_sensor import SoftSensor
from gateway.site.site import Site

TRIAL_ROWS = 500


def trial(site: Site, rows: Iterable[Row]) -> str:
    engine = SoftSensor(site.with_plain_filter())
    results = [result for _, result in itertools.islice(engine.replay(rows), TRIAL_ROWS)]
    good = sum(all(output.quality == "good" for output in result.outputs.values()) for result in results)
    flags = Counter(
        name for result in results for name, sensor in result.sensors.items() if sensor.gross_error
    )
    flagged = ", ".join(f"{name} on {count}" for name, count in flags.most_common()) or "none"
    return (
        f"With the new file, every output is Good on {good} of the first {len(results)} samples. "
        f"Sensors flagged: {flagged}."
    )
