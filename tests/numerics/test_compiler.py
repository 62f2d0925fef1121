import pytest

from estimators.losses import Loss
from estimators.mhe.estimator import MovingHorizonEstimator
from estimators.native.compiler import Compiler
from tests.numerics import plants

pytestmark = pytest.mark.usefixtures("compiler")
SOURCE = "int answer(void) { return 42; }"


def test_compiled_and_interpreted_give_the_same_numbers(compiler):
    system = plants.line()
    _, samples = plants.run_of(system, 40)
    runs = [
        plants.estimates(system, MovingHorizonEstimator(system, Loss("welsch"), 10, compiler=choice), samples)
        for choice in (compiler, None)
    ]
    assert plants.means(runs[0]) == pytest.approx(plants.means(runs[1]), rel=1e-9)
    assert plants.deviations(runs[0]) == pytest.approx(plants.deviations(runs[1]), rel=1e-7)


def test_a_cached_library_needs_no_compiler(tmp_path, monkeypatch):
    Compiler(tmp_path).library(SOURCE)
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    assert Compiler(tmp_path).library(SOURCE).answer() == 42
    assert Compiler(tmp_path).library(SOURCE + " ") is None


def test_a_damaged_library_is_built_again(tmp_path):
    Compiler(tmp_path / "whole").library(SOURCE)
    (whole,) = (tmp_path / "whole").iterdir()
    (tmp_path / whole.name).write_bytes(whole.read_bytes()[:2000])
    assert Compiler(tmp_path).library(SOURCE).answer() == 42


def test_an_unusable_cache_still_compiles(tmp_path):
    (tmp_path / "file").touch()
    assert Compiler(tmp_path / "file" / "cache").library(SOURCE).answer() == 42


@pytest.mark.parametrize("command", ["false", "no-such-compiler", "'"])
def test_a_broken_compiler_means_interpreting(tmp_path, monkeypatch, command):
    monkeypatch.setenv("CC", command)
    system = plants.constant(0.1)
    estimator = MovingHorizonEstimator(system, Loss("huber"), 3, compiler=Compiler(tmp_path))
    assert not estimator.compiled
    assert plants.estimates(system, estimator, plants.samples_of(system, [1.0]))[0].mean == pytest.approx(
        1 / 1.01
    )
    assert list(tmp_path.iterdir()) == []
