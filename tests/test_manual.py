"""The manual's code and the examples run, each as one script in an empty folder."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A line that each example must print.
EXAMPLES = {
    "allen_cahn": r"10  0\.494\d%\n +all  0\.494\d%",
    "burgers": r"5 +0\.01849246 +0\.0187771 ",
    "burgers_opinf": r"full model +0\.1356\d+\n.*\n +degree 2 on 13 fitted states +0\.133\d+",
    "cart_pole": r"50 Hz:(\n.*){4}\n +5 .* 6\.\d+% .* converged",
    "aircraft_schedule": r"\n\d\d? of 2000 runs failed\. With 95% confidence, .* at most [01]\.\d+%",
    "arm_in_c": r"torque is 3\.6\d N·m, where 3\.66.*\n.* 1\.4\d rad/s\n.* 60\.0 N·m/s\n.*status 2, .* at 3\.14\d rad",
    "cart_pole_in_c": r"angle is within 0\.00\d rad",
    "f8": r"degree 1 recovers from up to 2[56]\.\d°(\n.*){5}\ndegree 7 recovers from up to 40\.\d°",
    "lorenz": r"7 +6909\.299 +6908\.313 ",
    "mpc": r"cost +\d{5}\.\d\n.* 589\.\d\n.* 586\.[2-6]\n.* 586\.1\n",
    "quadrotor": r"3 .* 1\d\.\d+% +4 +converged",
    "reactor": r"peaks at 370\.\d K, and ends at 355\.0 K",
    "satellite": r"1 .* converged\n +3 .* converged",
    "swing_up_in_c": r"holds 23\d of .* 4\.\d\d\n.* 2[45]\d of .*\n.* 2[56]\d of .* 2\.\d\d\n.* 0\.000\d rad .* 1\.00",
    "van_der_pol_ring": r"3 +57\.34375 +inf .* diverged",
    "wake": r"1 .* converged\n.*\n +3 .* converged",
}


def run(script, folder, *arguments):
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, "-W", "error", script, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def sections(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_page(page, tmp_path):
    """A block marked `text` is output, and must be what the page's code prints."""
    code = "\n".join(blocks(page, "python"))
    if '"cc ' in code and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    (tmp_path / "page.py").write_text(code, encoding="utf-8")
    printed = run("page.py", tmp_path)
    for shown in blocks(page, "text"):
        assert shown in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, section in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not section or section in sections(target)


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/how-to/*.md")), ids=lambda page: page.name)
def test_a_how_to_opens_with_its_code_and_shows_its_plot(page):
    text = page.read_text(encoding="utf-8")
    assert re.match(r"# .*\n\n```python\n", text) and "\n![" in text


def test_the_readme_links_to_every_page_and_every_figure_is_shown():
    texts = [page.read_text(encoding="utf-8") for page in PAGES]
    unlisted = {page.name for page in PAGES[1:] if f"{page.relative_to(ROOT).as_posix()})" not in texts[0]}
    assert unlisted == {"changelog.md", "formula-format.md"}
    assert [path for path in ROOT.glob("docs/figures/*") if f"figures/{path.name})" not in "".join(texts)] == []


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda example: example.name)
def test_example(example, tmp_path):
    if example.stem.endswith("_in_c") and not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    printed = run(example, tmp_path, *["--coarse"] * (example.stem == "wake"))
    assert re.search(EXAMPLES[example.stem], printed)
    assert set(re.findall(r"\w+\.(?:png|pqr|c)\b", printed)) == set(os.listdir(tmp_path))
