"""Certificates of format 2 and plans of format 1 still open and verify. Never write these samples again."""

import json
from pathlib import Path

import pytest

from cbc_filter import Certificate
from cbc_filter.predictive import Plan

SAMPLES = Path(__file__).parent / "plans"


@pytest.mark.parametrize(("name", "haven"), [("two_links", "roaming hold"), ("car", "halt")])
def test_a_stored_certificate_and_its_plan_open_whole_and_verify(name, haven, tmp_path):
    files = SAMPLES / f"{name}.json", SAMPLES / f"{name}.plan.json"
    stored = [json.loads(file.read_text()) for file in files]
    assert [each["version"] for each in stored] == [2, 1]
    certificate = Certificate.load(files[0])
    assert certificate.verified and certificate.info["havens"] == [haven]
    plan = Plan.load(files[1], certificate)
    plan.verify()
    assert plan.obstacles and bool(plan.cycle) == (haven == "roaming hold")
    plan.save(tmp_path / "plan.json")
    assert [json.loads(text) for text in (certificate.to_json(), (tmp_path / "plan.json").read_text())] == stored
