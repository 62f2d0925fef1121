"""A stranger's model in the daemon: a lock-out, a batch's id as text, and an equation without a root."""

from asyncua import ua

from tests.live.rig import until
from tests.support import in_process, read_csv

SITE = """
format = 1
name = "Vessel"
period = "100ms"
deadline = "100ms"
store.path = "store"
sources.plc = { endpoint = "opc.tcp://127.0.0.1:4841", namespace = "urn:softsensor:plant", security = "none" }
flags.believe_after = "1s"
estimator.compile = false
batch.node = "s=lot"
inputs.room = { node = "s=room", nominal = 30 }
sensors.T = { node = "s=T", sigma = 0.1 }
outputs.lift = {}

[model]
kind = "equations"
states.T = { rate = "0", start_from = "T", sigma = 1, noise = 0.005 }
outputs.T_shown = "T"
algebraics.lift = { zero = "lift^2 - (T - room)", guess = 4, bounds = [0, inf] }
"""


async def test_the_daemon_ends_a_lock_out_starts_a_batch_afresh_and_survives_a_missing_root(rig):
    site, export = rig.folder / "site.toml", rig.folder / "export.csv"
    site.write_text(SITE)
    plc = await rig.plc(
        {"room": 34.0, "T": 50.0}, prepare=lambda p: p.add("lot", "A-1", ua.VariantType.String)
    )
    daemon = rig.start("run", site)
    dcs = await rig.watch("Estimates.T_shown", "Estimates.lift", "Status.Batch", "Status.ModelFit")
    await dcs.watch_events()
    await dcs.becomes("Estimates.lift", "Good")
    await dcs.samples(5)
    assert (dcs.value("Status.Batch"), dcs.status("Status.ModelFit")) == ("A-1", "Good")

    await plc.set("T", 55.0)
    await until(lambda: dcs.heard("LockOut") == [("T", True), ("T", False)])
    await until(lambda: abs(dcs.value("Estimates.T_shown") - 55) < 0.1)

    await plc.set("room", 70.0)
    await dcs.becomes("Estimates.lift", "BadOutOfRange")
    await plc.server.write_attribute_value(ua.NodeId("lot", plc.index), ua.DataValue(ua.Variant("=A-2")))
    await dcs.becomes("Status.Batch", "=A-2")
    await plc.set("room", 46.0)
    await until(lambda: abs((dcs.value("Estimates.lift") or 0) - 3) < 0.05)
    assert await daemon.stop() == 0

    assert in_process("export", site, "--out", export)[0] == 0
    assert read_csv(export)[-1]["batch"] == "'=A-2"
