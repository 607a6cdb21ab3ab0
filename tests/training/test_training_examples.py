"""The examples that need several processes or a download."""

import os
import re
import runpy
from pathlib import Path

import pytest
from processes import run_ranks

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.cpu_only


def test_the_sharded_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = run_ranks(EXAMPLES / "sharded.py")
    accuracy, error = map(float, re.findall(r"(?:accuracy|error) (\S+)", printed))
    assert accuracy > 0.95 and error < 1e-5


@pytest.mark.skipif(
    not os.environ.get("TEST_DOWNLOADS"), reason="downloads distilgpt2; set TEST_DOWNLOADS=1"
)
def test_the_lora_adapters(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "lora.py"))["main"](rates=())
    printed = capsys.readouterr().out
    before, after, error = map(float, re.findall(r"(?:held-out loss|error) (\S+)", printed))
    assert after < before - 0.2 and error < 1e-5
