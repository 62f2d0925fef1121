import pytest

from tests.live.rig import until


async def test_rmhe_publishes_the_weights_of_a_sensor_that_turns_noisy(rig):
    scenario = rig.folder / "noisy.toml"
    scenario.write_text('format = 1\nevents = [{ kind = "noisy", sensor = "y", at = 0, sigma = 3.0 }]')
    sets = ["estimator={kind='rmhe', compile=false}", "model.disturbances.x2={mean=0.1, sigma=0.01}"]
    sets += ["deadline=1s", "model.states.x1.sigma=0.01", "model.states.x2.sigma=0.01"]
    rig.start("simulate", "linear_example", f"--scenario={scenario}", "--speed=8", sets=sets)
    rig.start("run", "linear_example", "--speed=8", sets=sets)
    tags = [f"Noise.y.Weight{number}" for number in range(3)]
    daemon = await rig.watch(*tags, "Status.ActiveEstimator")

    def shifted():
        return [c for c in daemon.changes[tags[0]] if c.StatusCode.is_good() and c.Value.Value < 0.5]

    moment = (await until(shifted))[0].SourceTimestamp
    await daemon.samples(2)
    assert sum(daemon.value_at(tag, moment).Value.Value for tag in tags) == pytest.approx(1.0)
    assert daemon.value_at("Status.ActiveEstimator", moment).Value.Value == "rmhe"
