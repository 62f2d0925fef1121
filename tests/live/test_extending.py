"""The toys of `tests.toys` get one line of registration each, and nothing else."""

import asyncio
import os
import subprocess
import sys
import urllib.request

import pytest

from tests import toys
from tests.support import ROOT, column, in_process, read_csv

WITH_TOYS, ENVIRONMENT = [sys.executable, "-m", "tests.toys"], os.environ | {"PYTHONPATH": str(ROOT)}


def with_toys(*arguments):
    command = [*WITH_TOYS, *map(str, arguments)]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, check=False)


async def test_a_toy_estimator_plant_and_quantity_reach_tags_history_metrics_and_columns(rig):
    site, export, out = (rig.folder / name for name in ("site.toml", "export.csv", "out.csv"))
    site.write_text(toys.SITE)
    await rig.plc({"feed": 0.1, "level": 1.0})
    daemon = rig.start("run", site, program=WITH_TOYS, env=ENVIRONMENT)
    dcs = await rig.watch("Estimates.level.Variance", "Status.ActiveEstimator")
    await dcs.becomes("Status.ActiveEstimator", "cautious")
    await dcs.becomes("Estimates.level.Variance", "Good")
    await dcs.samples(10)
    history = await dcs.node("Estimates.level.Variance").read_raw_history(numvalues=2)
    assert {data.Value.Value for data in history} <= set(dcs.values("Estimates.level.Variance"))
    assert len(history) == 2
    with await asyncio.to_thread(urllib.request.urlopen, f"http://{rig.web}/metrics") as response:
        assert 'softsensor_variance{output="level"}' in response.read().decode()
    assert await daemon.stop() == 0

    # The store names its fields, so a program that lacks the toys still reads them.
    assert (
        in_process("export", "heater_board", f"--set=store.path={rig.folder / 'store'}", "--out", export)[0]
        == 0
    )
    stored = read_csv(export)[-5:]
    assert column(stored, "published.level.variance") == pytest.approx(
        column(stored, "published.level.sigma") ** 2
    )

    sigmas = []
    for caution in (3.0, 1.0):
        done = with_toys("replay", site, export, "--out", out, f"--set=estimator.caution={caution}")
        assert done.returncode == 0, done.stderr
        sigmas.append(column(read_csv(out), "level.variance")[-1] ** 0.5)
    assert sigmas[0] > 2 * sigmas[1]
    warned = with_toys("check", site, "--no-timing", "--set=estimator.kind=ekf").stdout
    assert "estimator.caution: has no effect on ekf, as it belongs to cautious" in warned
