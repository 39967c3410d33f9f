import pytest

import cbc_envs
from cbc_filter import Certificate, SynthesisError
from scripts.setup import certificates


def test_one_failure_keeps_its_file_and_does_not_stop_the_others(tmp_path, monkeypatch):
    def search(problem, progress):
        if problem.name == "pendulum":
            raise SynthesisError("nothing found")
        assert problem == cbc_envs.PLANTS["lti"].problem()
        return cbc_envs.certificate("lti")

    monkeypatch.setattr(certificates, "synthesize", search)
    (tmp_path / "pendulum.json").write_text("old")
    assert certificates.main(["pendulum", "lti", "--output", str(tmp_path)]) == 1
    assert (tmp_path / "pendulum.json").read_text() == "old"
    assert Certificate.load(tmp_path / "lti.json").dt == 0.02


def test_an_unknown_plant_is_refused_before_any_search(capsys):
    with pytest.raises(SystemExit, match="2"):
        certificates.main(["lti", "ltti"])
    assert "no plant is called ltti" in capsys.readouterr().err
