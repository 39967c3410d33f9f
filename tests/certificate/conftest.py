import json
from pathlib import Path

import pytest

STORED = Path(__file__).with_name("stored_certificate_v1.json")


@pytest.fixture
def stored():
    """A certificate in format 1, with a sine, an uncertain parameter, noise and a period. Never regenerate it."""
    return STORED


@pytest.fixture
def document():
    return json.loads(STORED.read_text())
