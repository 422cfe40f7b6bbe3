"""Generate the images of docs/gallery.md from its code blocks, and the images of docs/overview.md."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image, ImageOps

from tests.guides import read_code_blocks

GALLERY_PAGE = Path(__file__).parents[1] / "docs" / "gallery.md"
IMAGE_DIRECTORY = GALLERY_PAGE.parent / "images"
BLUE, ORANGE, GREEN, GREY = "#a6cee3", "#fdbf6f", "#b2df8a", "#e4e4e4"


def run_command(command: list[str], working_directory: Path) -> None:
    """Run `command` in `working_directory`, with this interpreter's scripts directory first on PATH."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(
        command, cwd=working_directory, env=os.environ | {"PATH": path}, check=True, stdout=subprocess.DEVNULL
    )


def save_thumbnail(image_path: Path, name: str, max_size: tuple[int, int] = (800, 340)) -> None:
    """Crop the white margin, downscale to `max_size`, quantize, and save as docs/images/`name`.png."""
    image = Image.open(image_path).convert("RGB")
    image = ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 8, "white")
    image.thumbnail(max_size, Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(IMAGE_DIRECTORY / f"{name}.png", optimize=True)


def render_latex_table(table_path: Path, working_directory: Path) -> Path:
    """Compile a LaTeX table with the article class, and return the path of its PNG image."""
    preamble = r"\documentclass{article}\usepackage{booktabs}\pagestyle{empty}\begin{document}"
    (working_directory / "table.tex").write_text(
        preamble + table_path.read_text("utf-8") + r"\end{document}", "utf-8"
    )
    run_command(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"], working_directory)
    run_command(["pdftoppm", "-png", "-singlefile", "-r", "130", "table.pdf", "table"], working_directory)
    return working_directory / "table.png"


def capture_screenshot(report_path: Path, working_directory: Path) -> Path:
    """Capture the top of an HTML report, and return the path of the PNG image."""
    # Chromium's sandbox does not start as root, and the page is generated locally.
    browser_command = ["chromium", "--headless", "--no-sandbox", "--hide-scrollbars", "--log-level=3"]
    run_command(
        [*browser_command, "--window-size=760,810", "--screenshot=report.png", report_path.as_uri()],
        working_directory,
    )
    return working_directory / "report.png"


def run_gallery(working_directory: Path) -> None:
    """Run the page's code blocks, and save each figure or table NAME that they define as gallery_NAME.png."""
    has_screenshot = False
    for file_name, _, code in read_code_blocks(GALLERY_PAGE):
        if file_name:
            (working_directory / file_name).write_text(code, "utf-8")
            continue
        run_command(["bash", "-ec", code], working_directory)
        for kind, name in set(re.findall(r"'(figures|tables)\.(\w+)=", code)):
            (output_path,) = working_directory.glob(
                f"results/*/{kind}/{name}.{'png' if kind == 'figures' else 'tex'}"
            )
            save_thumbnail(
                output_path if kind == "figures" else render_latex_table(output_path, working_directory),
                f"gallery_{name}",
            )
        if not has_screenshot:
            (report_path,) = working_directory.glob("results/*/report.html")
            save_thumbnail(capture_screenshot(report_path, working_directory), "overview_report", (600, 640))
            has_screenshot = True


def draw_model(axes: Axes) -> None:
    """Draw each matrix of the model as a grid with that matrix's shape."""
    terms = [
        ("$X_t$", "data\n$p \\times q$", 8, 6, GREY, "="),
        ("$R$", "row loadings\n$p \\times p_0$", 8, 2, BLUE, "×"),
        ("$F_t$", "factors\n$p_0 \\times q_0$", 2, 3, ORANGE, "×"),
        ("$C'$", "column loadings\n$q_0 \\times q$", 3, 6, GREEN, "+"),
        ("$E_t$", "noise\n$p \\times q$", 8, 6, GREY, ""),
    ]
    left = 0
    for symbol, caption, row_count, column_count, colour, operator in terms:
        for row in range(row_count):
            for column in range(column_count):
                axes.add_patch(Rectangle((left + column, row - row_count / 2), 1, 1, fc=colour, ec="white"))
        axes.text(left + column_count / 2, 4.6, symbol, ha="center", size=15)
        axes.text(left + column_count / 2, -4.5, caption, ha="center", va="top")
        axes.text(left + column_count + 2, 0, operator, ha="center", va="center", size=15)
        left += column_count + 4
    axes.set(xlim=(-1, left - 3), ylim=(-7, 7), aspect="equal")


def draw_pipeline(axes: Axes) -> None:
    """Draw the pipeline from config to report as a flowchart."""
    steps = {
        "config": "a YAML file,\nor the shell",
        "scenarios": "one for each\npoint of the grid",
        "replications": "draw data, run\neach method",
        "store": "every result,\nkept for reuse",
        "report": "HTML, LaTeX,\nfigures and CSV",
    }
    for left, (step, caption) in enumerate(steps.items()):
        axes.add_patch(Rectangle((left, 0), 0.84, 1, fc=GREY if left else ORANGE))
        axes.text(left + 0.42, 0.78, step, ha="center", va="center", weight="bold")
        axes.text(left + 0.42, 0.34, caption, ha="center", va="center")
        if left:
            axes.annotate("", (left, 0.5), (left - 0.16, 0.5), arrowprops={"arrowstyle": "->"})
    axes.set(xlim=(0, len(steps) - 0.16), ylim=(0, 1))


def main() -> None:
    with tempfile.TemporaryDirectory() as temp_directory:
        working_directory = Path(temp_directory)
        diagrams = [("overview_model", draw_model, 2.3), ("overview_steps", draw_pipeline, 0.8)]
        for name, draw_diagram, height in diagrams:
            figure = Figure(figsize=(7.8, height))
            draw_diagram(figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[]))
            figure.savefig(working_directory / "diagram.png", dpi=100)
            save_thumbnail(working_directory / "diagram.png", name)
        run_gallery(working_directory)


if __name__ == "__main__":
    main()
