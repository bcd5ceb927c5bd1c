"""What makes a saved stage stale."""

import surrogates
from romgen._table.checkpoint import Checkpoint


def test_a_change_to_the_runtime_makes_the_stages_stale(
    builtin, planar_table, tmp_path, monkeypatch
):
    runtime = tmp_path / "__init__.py"
    monkeypatch.setattr(surrogates, "__file__", str(runtime))
    computed = []

    def compute():
        computed.append(runtime.read_text())
        return planar_table

    for source in ("a = 1", "a = 1", "a = 2"):
        runtime.write_text(source)
        Checkpoint(tmp_path / "stages", builtin("planar")).table("options", compute)
    assert computed == ["a = 1", "a = 2"]
