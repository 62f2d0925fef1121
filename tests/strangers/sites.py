"""Small sites as a new user would type them, and scores of their runs."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gateway import SoftSensor
from gateway.site.site import site_from

KINDS = ["mhe", "ekf", "ukf"]
HEAD = """
format = 1
name = "Case"
deadline = "5ms"
sources.plc = { endpoint = "opc.tcp://127.0.0.1:4841", namespace = "urn:softsensor:plant", security = "none" }
"""


def site_of(text, kind="mhe", period=1.0, compile=False):
    """Tags need no `node`, and the model no `kind` if it is typed."""
    document = {"period": period} | tomllib.loads(HEAD + text)
    document["model"].setdefault("kind", "equations")
    document["estimator"] = {"kind": kind, "compile": compile} | document.get("estimator", {})
    for section in ("inputs", "sensors"):
        for name, table in document.get(section, {}).items():
            table.setdefault("node", f"s={name}")
    return site_from(Path("case.toml"), document)


@dataclass
class Scored:
    results: list
    truth: dict

    def values(self, name):
        return np.array([result.outputs[name].value for result in self.results])

    def sigmas(self, name):
        return np.array([result.outputs[name].sigma for result in self.results])

    def good(self, name):
        return np.array([result.outputs[name].quality == "good" for result in self.results])

    def flagged(self, name):
        return np.array([result.sensors[name].gross_error for result in self.results])

    def wrong(self, name):
        """Good, and over 5 of its sigmas off."""
        truth = np.asarray(self.truth[name])
        return self.good(name) & (
            np.abs(self.values(name) - truth) > 5 * self.sigmas(name) + 1e-9 * np.abs(truth)
        )


def run(site, columns, truth=None):
    sensor = site if isinstance(site, SoftSensor) else SoftSensor(site)
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return Scored([sensor.step(row) for row in rows], truth or {})


def noisy(values, sigma, seed=0):
    return np.asarray(values) + sigma * np.random.default_rng(seed).standard_normal(len(values))
