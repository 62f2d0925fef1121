import numpy as np

from tests.live.rig import PLANT, until


async def test_the_example_controller_drives_the_plant_from_our_tags_through_a_drift(rig):
    """The daemon runs the paper's own formulation here, so that is tried live too."""
    scenario = "--scenario=liu_basic_overlapping_drifts"
    sets = ["deadline=1s", "estimator.kind=pyomo"]
    controller = rig.start(
        "example-nmpc",
        "liu_basic",
        *("--speed=8", "--target=C_B1_out=0.12", "--target=F_B1_out=10"),
        *("--move=omega_F1", "--move=omega_F2"),
    )
    rig.start("run", "liu_basic", "--speed=8", sets=sets)
    daemon = await rig.watch("Sensors.C_B1_out.GrossError", "Status.ActiveEstimator")
    rig.start("simulate", "liu_basic", scenario, "--speed=8")
    tags = ("true.C_B1_out", "true.F_B1_out", "omega_F1", "Simulation.Time")
    plant = await rig.watch(*tags, endpoint=rig.plant_endpoint, namespace=PLANT)
    await until(lambda: (plant.value("Simulation.Time") or 0) >= 140)

    assert daemon.value("Sensors.C_B1_out.GrossError")
    assert "pyomo" in daemon.values("Status.ActiveEstimator")
    found = np.array([plant.value(tag) for tag in tags[:3]])
    assert np.abs(found / [0.12, 10.0, 24.0] - 1).max() < 0.01
    assert controller.events("controlling")
    assert await controller.stop() == 0
