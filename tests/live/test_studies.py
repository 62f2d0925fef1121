"""The sites of the reconciliation, blending and dryer studies, in the daemon against the simulator."""

import pytest
from asyncua import ua

from tests.live.rig import until


def start(rig, site, scenario, speed, *sets):
    rig.start("simulate", site, f"--scenario={scenario}", f"--speed={speed}", sets=sets)
    return rig.start("run", site, f"--speed={speed}", sets=sets)


async def test_a_swarm_that_is_too_slow_falls_back_and_the_bias_is_still_found(rig):
    scenario = rig.folder / "bias.toml"
    scenario.write_text('format = 1\nevents = [{ kind = "drift", sensor = "T", at = 0, size = 1.5 }]')
    start(rig, "nddr", scenario, 15, "estimator.backend=swarm", "estimator.swarm_iterations=10000")
    tags = [
        "Sensors.T.Bias",
        "Sensors.T.GrossError",
        "Estimates.T",
        "Estimates.A.Lagged",
        "Status.ActiveEstimator",
    ]
    dcs = await rig.watch(*tags)
    await dcs.becomes("Sensors.T.GrossError", True)
    await dcs.samples(15)
    assert [dcs.value(tag) for tag in tags[:3]] == pytest.approx([1.5, True, 4.61], abs=0.25)
    assert (dcs.value(tags[3]), dcs.status(tags[3])) == (pytest.approx(0.15, abs=0.1), "UncertainSubNormal")
    assert set(dcs.values("Status.ActiveEstimator")) <= {"none", "ekf"}


async def test_the_inlets_are_good_and_within_their_bounds_while_the_flows_vary(rig):
    start(rig, "blending", "blending_steps", 10, "deadline=1s")
    dcs = await rig.watch("Estimates.u1", "Status.ActiveEstimator")
    await dcs.becomes("Estimates.u1", "Good")
    await dcs.becomes("Status.ActiveEstimator", "rls")
    assert all(0.08 <= value <= 0.12 for value in dcs.values("Estimates.u1") if value is not None)


async def test_the_dryers_profile_is_an_array_tag_with_a_history(rig):
    sets = ["model.cells=100", "model.points=20", "deadline=2s", f"store.path={rig.folder}/store"]
    start(rig, "dryer", "dryer_steps", 6, *sets)
    dcs = await rig.watch("Estimates.c", "Estimates.c.Sigma", "Estimates.c_out", "Status.ActiveEstimator")
    await dcs.becomes("Estimates.c_out", "Good")
    await dcs.becomes("Status.ActiveEstimator", "dae_ekf")
    await dcs.samples(5)
    good = await until(
        lambda: [change for change in dcs.changes["Estimates.c"] if change.StatusCode.is_good()]
    )
    profile, moment, node = good[0].Value.Value, good[0].SourceTimestamp, dcs.node("Estimates.c")
    assert (len(profile), len(dcs.value("Estimates.c.Sigma")), profile[0] > 0.15) == (20, 20, True)
    assert profile[-1] == pytest.approx(dcs.value_at("Estimates.c_out", moment).Value.Value)
    assert (await node.read_value_rank(), await node.read_array_dimensions()) == (
        ua.ValueRank.OneDimension,
        [20],
    )
    assert profile in [value.Value.Value for value in await node.read_raw_history(moment, None, 3)]
