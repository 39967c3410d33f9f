import subprocess
import sys
from pathlib import Path

from cbc_filter import Certificate

SCRIPTS = Path(__file__).parents[2] / "scripts" / "benchmarks"


def last_row(script, *arguments):
    done = subprocess.run([sys.executable, SCRIPTS / script, *arguments], capture_output=True, text=True, check=True)
    return [cell.strip() for cell in done.stdout.splitlines()[-1].strip("|").split("|")]


def test_the_study_compares_three_sets_and_proves_a_containment(tmp_path):
    _, _, _, ours, constant, inside, capped, _ = last_row(
        "paper_study.py", "--plants", "lti", "--degrees", "2", "--output", tmp_path
    )
    assert all(4.866 < float(area) < 6.49 for area in (ours, constant.split()[0], capped))  # the paper's, the kernel's
    assert inside == "all" or float(inside.removesuffix("%")) > 90
    assert (tmp_path / "study_lti.png").stat().st_size > 20_000


def test_the_table_reports_the_saved_certificate(tmp_path):
    row = last_row("synthesis_speed.py", "lti:continuous", "--output", tmp_path)
    volume = Certificate.load(tmp_path / "lti_continuous.json").volume()
    assert row[3] == f"{volume:.4g}"
    assert volume > 0.95 * 6.49
