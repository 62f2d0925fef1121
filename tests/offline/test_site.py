import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.errors import BadInput
from gateway.site.documents import read_document
from gateway.site.site import load_site
from tests.support import FEEDER_BLENDER, HEATER_BOARD, softsensor


def faults(path, *overrides):
    with pytest.raises(BadInput) as caught:
        load_site(path, overrides)
    return str(caught.value).splitlines()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("estimator.horizont=5", "estimator.horizont: is not a known key; did you mean 'horizon'?"),
        (
            "model.feeders.F1.capcity=5",
            "model.feeders.F1.capcity: is not a known key; did you mean 'capacity'",
        ),
        ("format=2", "format: is not a format that this version reads"),
        ("period=fast", "period: is not a duration"),
        ("period=0", "period: must be at least 0.005"),
        ("deadline=2s", "deadline: is longer than `period`"),
        ("estimator.loss=welsh", "estimator.loss: must be 'least_squares', "),
        ("estimator.horizon=1.5", "estimator.horizon: must be a whole number"),
        ("estimator.horizon=true", "estimator.horizon: must be a whole number"),
        ("estimator.horizon=100000000", "estimator.horizon: must be at most 1000"),
        ("estimator=3", "estimator: must be a table"),
        ("model.kind=dryer", "model: has an unknown `kind`"),
        ("sensors.M_F1.sigma=0", "sensors.M_F1.sigma: must be "),
        ("sensors.M_F1.sigma=nan", "sensors.M_F1.sigma: must be a finite number"),
        ("sensors.M_F1.sigma=0,5", "sensors.M_F1.sigma: must be a number"),
        ("sensors.M_F1.node=M_F1", "sensors.M_F1.node: is not a node id"),
        ("sensors.M_F1.source=nir", "sensors.M_F1.source: 'nir' is not a source"),
        ("sensors.C_B2_out={node='s=x', sigma=1}", "'C_B2_out' is not a variable of the model; did you mean"),
        ("sensors.a b={node='s=x', sigma=1, measures='M_F1'}", "sensors.a b: is not a name"),
        ("inputs.omega_F3.node=s=x", "inputs.omega_F3: is not an input of the model"),
        ("inputs.omega_F1.range=[5, 1]", "inputs.omega_F1.range: is not a range"),
        ("inputs.omega_F1.nominal=5000", "inputs.omega_F1.nominal: lies outside `range`"),
        ("model.feeders.F3={capacity=1}", "inputs.omega_F3: is missing, and the model needs it"),
        ("model.feeders.F1.into=B2", "model.feeders.F1.into: 'B2' is not a blender"),
        ("model.parameters.feedfactor_F1=1", "did you mean 'feed_factor_F1'"),
        ("model.states.M_F1.initial=-1", "model.states.M_F1: starts outside its `bounds`"),
        ("outputs.F_B1_out.write=s=omega_F1", "outputs.F_B1_out.write: is the same node as inputs.omega_F1"),
        (
            "server.endpoint=opc.tcp://0.0.0.0:4840",
            "server.endpoint: is beyond loopback without security",
        ),
        ("server.endpoint=opc.tcp://[::]:4840", "server.endpoint: is beyond loopback"),
        ("server.endpoint=opc.tcp://127.0.0.1.example:4840", "server.endpoint: is beyond loopback"),
        ("server.endpoint=opc.tcp://127.0.0.1:99999", "server.endpoint: is not an endpoint"),
        ("server.endpoint=opc.tcp://localhost:4841", "sources.plc.endpoint: is also `server.endpoint`"),
        ("sources.plc.security=encrypt", "sources.plc.security: must be 'none'"),
        ("sensors.C_B1_out.delay=10min", "sensors.C_B1_out.delay: is over 300 periods"),
        ("divert.lookahead=1h", "divert.lookahead: is over 300 periods"),
        ("divert.write=s=M_F1", "divert.write: is the same node as sensors.M_F1"),
        ("outputs.C_B1_out={}", "divert: has nothing to watch"),
        ("labs.a={node='s=a', corrects='NIR', sigma=1, limit=1}", "labs.a.corrects: 'NIR' is not a sensor"),
        ("labs.M_F1={node='s=a', corrects='M_F2', sigma=1, limit=1}", "labs.M_F1: has the name of an input"),
        ("model.states.M_F1.jump_direction=left", "model.states.M_F1.jump_direction: must be 'up', "),
        ("flags.clear_below=3", "flags.clear_below: is above `raise_above`"),
    ],
)
def test_a_fault_is_named_by_file_and_key(override, message):
    line = faults(FEEDER_BLENDER, override)[0]
    assert line.startswith(f"{FEEDER_BLENDER}: ")
    assert message in line


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("model.states.T1.rate='(H1 - T1) / tua'", "model.states.T1.rate: 'tua' is not defined"),
        ("model.algebraics.room4=exchange + room4", "is defined by itself"),
        (
            "model.algebraics.z={zero='T1 - 1'}",
            "model.algebraics.z.zero: the `zero` equations do not determine",
        ),
        ("model.algebraics.z={unit='K'}", "model.algebraics.z: needs one formula"),
        ("model.parameters.T1=3", "two variables are named 'T1'"),
        ("model.outputs.room4=T1", "two variables are named 'room4'"),
        ("model.states.T2.start_from=T2", "model.states.T2.start_from: 'T2' is not a sensor"),
        ("model.states.x={rate='0', sigma=1, noise=0}", "model.states.x: has nothing to start from"),
    ],
)
def test_so_is_a_fault_in_the_equations(override, message):
    (line,) = faults(HEATER_BOARD, override)
    assert message in line


def test_a_problem_too_large_to_hold_is_refused():
    long = ["model.blenders.B1.compartments=100", "estimator.horizon=1000"]
    assert (
        "estimator.horizon: is too long for 204 states; use 240 or less" in faults(FEEDER_BLENDER, *long)[0]
    )
    second = ["model.blenders.B1.into=B2", "model.blenders.B2.compartments=100", "inputs.omega_B2.node=s=x"]
    assert "model: has 404 states" in faults(FEEDER_BLENDER, *long, *second)[0]


def test_faults_of_every_kind_are_reported_together():
    overrides = ["colour=1", "model.colour=1", "deadline=9s", "sensors.T1.sigma=-1", "sensors.T1.source=x"]
    overrides += ["model.states.T1.rate='1 +'", "model.states.T2.rate=H3"]
    keys = {line.split(": ")[1] for line in faults(HEATER_BOARD, *overrides)}
    assert keys == {override.partition("=")[0] for override in overrides}


def test_unknown_names_are_reported_beside_other_faults():
    overrides = ["estimator.loss=x", "outputs.T3={}", "model.states.T1.rate=H3", "sensors.T1.measures=T9"]
    keys = {line.split(": ")[1] for line in faults(HEATER_BOARD, *overrides)}
    assert keys == {"estimator.loss", "outputs.T3", "model.states.T1.rate", "sensors.T1"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"format = 1\nname = Line1\n", "line 2"),
        (b"# \xc2\xb0C\n# \xb0C\n", "line 2: is not UTF-8 like the rest"),
        ("format =\u00a01".encode(), "line 1, column 9); it has the character NO-BREAK SPACE"),
        ("name = “Line”".encode("cp1252"), "it has the character LEFT DOUBLE QUOTATION MARK"),
        (b'path = "C:\\store"', "backslash in 'single quotes'"),
        (b"a = " + b"[" * 50_000, "nest"),
        (b"#" * 1_000_001, "is larger than"),
        (b"", "format: is missing; add a line such as `format = 1`"),
    ],
    ids=["syntax", "mixed encodings", "hard space", "curly", "backslash", "deep", "large", "empty"],
)
def test_a_file_that_is_no_site_is_refused(tmp_path, content, message):
    (tmp_path / "site.toml").write_bytes(content)
    assert message in faults(tmp_path / "site.toml")[0]


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        ("\ufeff", "utf-8"),
        ("\ufeff", "utf-16-le"),
        ("\ufeff", "utf-16-be"),
        ("", "utf-16-le"),
        ("", "cp1252"),
    ],
)
def test_a_file_saved_by_notepad_loads(tmp_path, caplog, mark, encoding):
    text = mark + HEATER_BOARD.read_text("utf-8")
    (tmp_path / "site.toml").write_text(text, encoding, errors="replace", newline="\r\n")
    assert read_document(tmp_path / "site.toml") == read_document(HEATER_BOARD)
    assert not caplog.records


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("cp1252", "Füllstand Mélangeur"),
        ("cp1250", "Młyn główny, przepływ"),
        ("cp1251", "Линия смешивания порошка"),
        ("gbk", "一号生产线的粉末混合机"),
        ("cp932", "粉体の混合ラインの表示"),
    ],
)
def test_ansi_text_is_guessed_aloud_and_only_where_it_matters(tmp_path, caplog, page, name):
    path = tmp_path / "site.toml"
    path.write_text(f'unit = "°F" # {name}', page)
    assert read_document(path) == {"unit": "°F"}
    assert not caplog.records
    path.write_text(f'name = "{name}"', page)
    assert read_document(path) == {"name": name}
    assert f"read as {page}, which gives {name!r}" in caplog.text


def test_overrides_are_toml_or_else_text():
    overrides = ["estimator.horizon=20", "period=500ms", "name=a = b", "deadline=0.1", "store.path=/a b"]
    config = load_site(FEEDER_BLENDER, overrides).config
    assert (config.estimator.horizon, config.period, config.deadline) == (20, 0.5, 0.1)
    assert (config.name, config.store.path) == ("a = b", "/a b")
    assert "dotted.key=value" in faults(FEEDER_BLENDER, "period")[0]
    assert "period is not a table" in faults(FEEDER_BLENDER, "period.unit=s")[0]


def test_any_span_above_zero_lasts_a_period():
    site = load_site(HEATER_BOARD)
    assert [site.periods(seconds) for seconds in (0, 1e-300, 3.0, 3.1)] == [0, 1, 1, 2]


def test_typed_outputs_and_implicit_variables_are_published():
    overrides = ["model.outputs.gap={equals='T1 - T2', unit='K'}", "model.algebraics.z={zero='z^3 - T1'}"]
    site = load_site(HEATER_BOARD, [*overrides, "outputs.z={}"])
    assert {output.name: output.unit for output in site.outputs} == {
        "T1": "°C",
        "T2": "°C",
        "z": "",
        "gap": "K",
    }


def test_a_formula_pasted_from_a_document_means_the_same():
    pasted = load_site(HEATER_BOARD, ["model.states.T1.rate=2 \u00d7 (H1 \u2013 T1) \u2212 3·T2"]).system
    assert float(pasted.rate([30, 0, 20, 1, 0], [0, 0])[2]) == 17


def keys_of(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


ODD_VALUES = ["0", "-1", "1e100", "1e-300", "inf", "true", "''", "x", "[]", "[1, 2]", "[[]]", "{}", "{a={}}"]
ODD_VALUES += ["1979-05-27", "9" * 400, "[{a=1}]", "{kind=[]}", "{kind='kind'}", "['a', 'b']"]


@pytest.mark.parametrize("path", [FEEDER_BLENDER, HEATER_BOARD], ids=lambda path: path.stem)
@settings(max_examples=300)
@given(data=st.data())
def test_no_value_at_any_key_gives_a_traceback(path, data):
    key = data.draw(st.sampled_from(sorted(keys_of(tomllib.loads(path.read_text("utf-8"))))))
    try:
        assert load_site(path, [f"{key}={data.draw(st.sampled_from(ODD_VALUES))}"]).outputs
    except BadInput as error:
        assert str(path) in str(error)  # noqa: PT017 - either outcome is right


@pytest.mark.parametrize("command", ["check", "run", "simulate", "demo"])
def test_bad_input_exits_with_2_and_no_traceback(command):
    done = softsensor(command, *([] if command == "demo" else [FEEDER_BLENDER]), "--set", "perod=1s")
    assert done.returncode == 2
    assert done.stderr == f"{FEEDER_BLENDER}: perod: is not a known key; did you mean 'period'?\n"
