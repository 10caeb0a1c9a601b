"""Rewrite the table of refusals in trust.md from the one that the code refuses by."""

import re
from pathlib import Path

from pqr_control._problem.refusals import as_markdown

page = Path(__file__).with_name("trust.md")
text = page.read_text(encoding="utf-8")
page.write_text(re.sub(r"\| refused \| with \|.*\n(\|.*\n)+", lambda _: as_markdown(), text), encoding="utf-8")
