import re
import shlex
import shutil

import pytest

from tests.support import ROOT, in_process, shared_data


def test_the_tutorial_says_what_its_commands_print(tmp_path, monkeypatch):
    """Up to where it needs a server."""
    shutil.copyfile(shared_data("heater_board/steps.csv"), tmp_path / "steps.csv")
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/tutorial.md").read_text("utf-8").partition("## 6.")[0].replace("\\\n", "")
    steps = re.findall(r"```(sh|toml)\n(.*?)```\n\n((?:    [^\n]*\n)*)", text, re.DOTALL)
    assert len(steps) == 6
    for kind, typed, printed in steps:
        if kind == "toml":
            with (tmp_path / "board.toml").open("a") as file:
                file.write(typed)
            continue
        status, output = in_process(*shlex.split(typed)[1:])
        assert status == 0, output
        expected = re.split(r"(\d+\.\d+)", " ".join(printed.split()))
        found = re.search(r"(\d+\.\d+)".join(map(re.escape, expected[::2])), " ".join(output.split()))
        assert found, output
        assert list(map(float, found.groups())) == pytest.approx(list(map(float, expected[1::2])), rel=0.02)
