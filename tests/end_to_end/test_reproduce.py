import re

import pytest

from tests.support.helpers import command


@pytest.mark.exhaustive
def test_a_paper_is_run_judged_and_drawn(tmp_path):
    small = [
        "data=digits",
        "train={epochs: 4, lr: 0.05}",
        "finetune=0",
        "seeds=[0, 1]",
        "budgets=[0.6, 0.255]",
    ]
    ran = command(
        "reproduce", "spline", "--out", "out", *(f"--set={change}" for change in small), cwd=tmp_path
    )
    assert ran.returncode == 0, ran.stderr
    findings = (tmp_path / "out" / "findings.md").read_text("utf-8")
    for text in (ran.stdout, findings):
        assert "(92.13)" in text and " ± " in text and re.search("held|did not hold", text)
    pictures = sorted(path.name for path in (tmp_path / "out").glob("*.svg"))
    assert pictures == ["spline-distances.svg", "spline-x-40-pruned.svg"]
    assert all(f"({name})" in findings for name in pictures)
    assert "is finished" in command("status", "out/cnn", cwd=tmp_path).stdout
