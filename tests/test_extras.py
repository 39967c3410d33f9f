import importlib
import json
import sys

import pytest

import cbc_envs
from cbc_filter import InputError
from cbc_filter.extras import require


def test_an_installed_module_is_returned():
    assert require("json", "rl") is json


@pytest.mark.parametrize("kind", [ImportError, InputError])
def test_a_missing_module_names_the_install_command(kind):
    with pytest.raises(kind, match=r'not_a_module.*pip install "\.\[cluster\]"'):
        require("not_a_module.part", "cluster")


def test_a_bullet_plant_without_pybullet_names_its_extra(monkeypatch):
    importlib.import_module("cbc_envs.bullet")
    for name in [name for name in sys.modules if name.startswith("cbc_envs.bullet")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pybullet", None)
    with pytest.raises(InputError, match=r'pip install "\.\[bullet\]"'):
        cbc_envs.PLANTS["bullet_arm"].make()
