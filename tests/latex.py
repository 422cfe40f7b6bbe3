"""Compiling tables as a user would, in a plain article."""

import re
import shutil
import subprocess

import pytest

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")


def assert_tables_fit_page(tables, directory):
    """No box is overfull, and no float too large for the page."""
    body = "".join(
        f"\\typeout{{TABLE {table.name}}}\n{table.read_text(encoding='utf-8')}\\clearpage\n"
        for table in sorted(tables)
    )
    assert body
    preamble = "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
    (directory / "all_tables.tex").write_text(f"{preamble}{body}\\end{{document}}\n", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all_tables.tex"]
    finished = subprocess.run(command, cwd=directory, capture_output=True, text=True, errors="replace")
    assert finished.returncode == 0, finished.stdout[-2000:]
    defects = [
        f"{part.split()[0]}: {defect}"
        for part in finished.stdout.split("TABLE ")[1:]
        for defect in re.findall(r"Overfull.*|Float too large.*", part)
    ]
    assert not defects, "\n".join(defects)
