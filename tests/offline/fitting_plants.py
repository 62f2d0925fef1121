"""Small simulated plants that share no code with the product, for the commands that fit and judge a site."""

import tomllib

import numpy as np
from scipy import signal

from gateway import SoftSensor
from tests.support import in_process

HEAD = """
format = 1
name = "Plant"
period = "1s"
deadline = "500ms"
sources.plc = { endpoint = "opc.tcp://127.0.0.1:4841", namespace = "urn:plant", security = "none" }
estimator = { kind = "ekf" }
inputs.u = { node = "s=u", nominal = 0.0 }
"""
FIRST_ORDER = """
sensors.y = { node = "s=y", measures = "x", sigma = 0.03 }

[model]
kind = "equations"
states.x = { rate = "(gain*u - x)/tau", start_from = "y", sigma = 0.2, noise = 0.005 }
parameters = { gain = 1.0, tau = 30.0 }
"""


def site(folder, text=FIRST_ORDER):
    (folder / "site.toml").write_text(HEAD + text)
    return folder / "site.toml"


def steps(random, count, every=40):
    return np.repeat(random.uniform(-1, 1, count // every + 1), every)[:count]


def lagged(values, seconds):
    """A first-order lag of a signal that holds through each period."""
    kept = np.exp(-1 / seconds)
    return signal.lfilter([0, 1 - kept], [1, -kept], values)


def coloured(random, count, seconds):
    """With a variance of 1."""
    kept = np.exp(-1 / seconds)
    return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.standard_normal(count + 200))[200:]


def first_order(seed, count=1200, gain=2.0, noise=0.02, sigma=0.1):
    """Its time constant is 15 s."""
    random = np.random.default_rng(seed)
    u = steps(random, count)
    x = lagged(gain * u + noise * random.standard_normal(count) / (1 - np.exp(-1 / 15)), 15)
    return {"u": u, "y": x + sigma * random.standard_normal(count), "true.x": x}


def saved(path, columns):
    columns = {"time": np.arange(len(next(iter(columns.values()))))} | columns
    rows = (",".join("" if v != v else str(v) for v in row) for row in zip(*columns.values(), strict=True))
    path.write_text("\n".join([",".join(columns), *rows]))
    return path


def written(folder, *arguments):
    """The site file that a command writes as new.toml, and what it says."""
    status, said = in_process(*arguments, "--out", folder / "new.toml")
    assert status == 0, said
    print(said)
    return tomllib.loads((folder / "new.toml").read_text()), said


def judged(path, columns, name, truth, overrides=None):
    """The RMSE and the coverage of an output, and all the columns."""
    found = SoftSensor.from_site(path, overrides).run(columns)
    errors = (found[name] - truth)[50:]
    return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) <= 1.96 * found[f"{name}.sigma"][50:]), found
