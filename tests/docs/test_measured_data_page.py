"""The tutorial on measured data runs, and prints what its comments say."""

import re
from pathlib import Path

import romgen

PAGE = Path(__file__).parents[2] / "docs" / "measured-data.md"
SCRIPT = "\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL))


def test_the_script(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(SCRIPT, PAGE.name, "exec"), names)
    promised = re.findall(r"print\(.*  # (.*)", SCRIPT)
    assert capsys.readouterr().out.splitlines() == [*promised, promised[-1]]
    assert romgen.nrmse(names["predicted"], names["position"]) < 0.03
    assert {path.name for path in Path("out").iterdir()} == {"report.html", "spring.c", "spring.h"}
