"""The live page in headless Chromium, with `/healthz` and `/metrics` beside it."""

import asyncio
import http.client
import json
import os
import shutil
import signal
import socket
from types import SimpleNamespace

import pytest
import pytest_asyncio
from prometheus_client.parser import text_string_to_metric_families

from tests.live.rig import AT_REST, sharing_a_rig, until
from tests.support import HEATER_BOARD

pytestmark = sharing_a_rig("page")

NAME = "<img src=x onerror=alert(1)> & Söhne"
SETS = [f"name={NAME}", "estimator.kind=mhe", "deadline=3s", "outputs.T2.specification=[15, 30]"]
INK = """
const canvas = document.querySelector(`[data-output=${arguments[0]}] canvas`);
const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
const hue = arguments[1];
return pixels.filter((level, i) => i % 4 === hue && level > pixels[i - hue + 1] + 50).length;
"""
RED, BLUE = 0, 2


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def plant(shared_rig):
    daemon = shared_rig.start("run", HEATER_BOARD, "--speed=12", sets=SETS)
    plc = await shared_rig.plc(AT_REST)
    dcs = await shared_rig.watch("Estimates.T2")
    await dcs.becomes("Estimates.T2", "Good")
    return SimpleNamespace(address=shared_rig.web, daemon=daemon, plc=plc, dcs=dcs)


@pytest.fixture
def browser(tmp_path):
    from selenium import webdriver

    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        assert not os.environ.get("CI"), "Chromium is not installed"
        pytest.skip("needs `chromium` and `chromedriver`")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    flags = [
        "headless",
        "disable-gpu",
        "disable-background-networking",
        "no-proxy-server",
        "window-size=1400,900",
    ]
    for flag in [*flags, f"user-data-dir={tmp_path}", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def fetch(plant, path, method="GET", **options):
    connection = http.client.HTTPConnection(plant.address, timeout=20)
    try:
        connection.request(method, path, **options)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


async def test_the_metrics_agree_with_the_tags(plant):
    before = plant.dcs.value("Status.Heartbeat")
    families = list(text_string_to_metric_families(fetch(plant, "/metrics")[1]))
    found = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    await plant.dcs.samples(2)
    assert before <= found["softsensor_cycles_total",] <= plant.dcs.value("Status.Heartbeat")
    assert found["softsensor_estimate", "T2"] == pytest.approx(21.0)
    assert (found["softsensor_gross_error", "T1"], found["softsensor_source_connected", "plc"]) == (0, 1)
    assert found["softsensor_solve_seconds_count",] > 0
    assert NAME in families[0].samples[0].labels.values()


@pytest.mark.parametrize(
    ("path", "options", "status"),
    [
        ("/healthz", {}, 200),
        ("/", {"method": "HEAD"}, 200),
        ("/", {"method": "POST", "body": "reset"}, 405),
        ("/../page.py", {}, 404),
        ("/", {"headers": {"Host": "rebound.example"}}, 421),
        ("/", {"headers": {"Cookie": "x" * 40_000}}, 400),
        ("/state?" + "a=1&" * 100, {}, 400),
    ],
    ids=["health", "head", "post", "outside", "foreign name", "long header", "long query"],
)
async def test_it_is_read_only_and_answers_beside_stalled_clients(plant, path, options, status):
    host, port = plant.address.split(":")
    stalled = [socket.create_connection((host, port)) for _ in range(40)]
    try:
        assert fetch(plant, path, **options)[0] == status
    finally:
        for connection in stalled:
            connection.close()


async def test_an_operator_sees_a_fault_a_fallback_a_lost_plc_and_a_dead_daemon(plant, browser):
    def text(selector):
        return browser.execute_script(
            "return document.querySelector(arguments[0])?.innerText ?? ''", selector
        )

    async def shows(selector, words):
        await until(lambda: words in text(selector))

    await asyncio.to_thread(browser.get, f"http://{plant.address}/")
    await shows("#health", "Normal")
    assert (text("h1"), browser.find_elements("css selector", "img")) == (NAME, [])
    assert "21.0" in text("[data-output=T2] figcaption")
    assert ("MHE" in text("#estimator"), " ms" in text("#margin"), "connected" in text("#sources")) == (
        True,
    ) * 3
    browser.find_element("css selector", "[data-seconds=Infinity]").click()
    assert browser.execute_script(INK, "T1", BLUE) > 20

    red = browser.execute_script(INK, "T1", RED)  # an earlier test's marks, which shrink as the axis grows
    await plant.plc.set("T1", 60.0)
    await shows("#sensors", "gross error")
    await shows("#events", "gross error of T1")
    await shows("[data-output=T1] figcaption", "uncertain")
    await until(lambda: browser.execute_script(INK, "T1", RED) > red)
    plant.daemon.worker("solver").suspend()
    await shows("#estimator", "EKF (fallback)")

    await plant.plc.stop()
    await shows("#sources", "lost")
    await shows("#health", "Failure")
    await shows("#divert", "Divert")
    status, body = fetch(plant, "/healthz")
    assert (status, json.loads(body)["health"]) == (503, "failure")
    loaded = browser.execute_script(
        "return performance.getEntriesByType('resource').map((entry) => entry.name)"
    )
    assert {name.split("/")[2] for name in loaded} == {plant.address}
    assert browser.get_log("browser") == []

    assert await plant.daemon.stop(signal.SIGTERM) == 0
    await shows("#offline:not([hidden])", "No contact")
