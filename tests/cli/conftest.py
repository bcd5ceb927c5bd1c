import sys

import pytest

from romgen.cli import main


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """The program, in an empty folder: arguments -> status, standard output, standard error."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["romgen", *arguments])
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code, *capsys.readouterr()

    return call
