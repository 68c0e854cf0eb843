"""A self-contained HTML page of tables and figures."""

import base64
import io
import logging
import textwrap
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bjork.core.files import require_own, write_bytes, write_text
from bjork.core.notes import collected_warnings

TRUETYPE = 42  # journals refuse matplotlib's usual Type 3 fonts
MOST_WARNINGS = 20
PAGES = ("report*.html", "check.html", "scan_time.html")

logging.getLogger("fontTools").setLevel(logging.WARNING)  # it would list each glyph that it embeds
PANEL_INCHES = 2.7


def require_room_for_page(path: Path, title: str) -> None:
    """Refuse a page that cannot be written, or that would replace one whose title starts otherwise."""
    require_own(path, f"<title>{title}".encode())


@dataclass
class Table:
    """``bold`` holds the (row, column) of the cells to stress."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    bold: set[tuple[int, int]] = field(default_factory=set)

    def __str__(self) -> str:
        """As plain text: the first column to the left, and the others to the right."""
        columns = zip(self.header, *self.rows)
        widths = [max(map(len, column)) for column in columns]
        rule = ["─" * width for width in widths]
        lines = [self.caption]
        for first, *others in (self.header, rule, *self.rows):
            to_the_right = map(str.rjust, others, widths[1:])
            lines.append("  ".join([first.ljust(widths[0]), *to_the_right]))
        return "\n".join(lines)


@dataclass
class Section:
    title: str
    paragraphs: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    figures: list[tuple[str, str]] = field(default_factory=list)  # caption and PNG in base 64


@dataclass
class Report:
    """All text is escaped. Each figure is also saved in ``figures/``, as PNG and PDF."""

    folder: Path
    title: str
    verdict: str = ""  # the sentences that it opens with
    sections: list[Section] = field(default_factory=list)

    def section(self, title: str, *paragraphs: str) -> Section:
        """Start a section. Empty paragraphs are left out."""
        section = Section(title, [text for text in paragraphs if text])
        self.sections.append(section)
        return section

    def warnings(self, title: str, texts: list[str]) -> None:
        """Repeat warnings, if there are any, for whoever sees the page and not the terminal."""
        more = len(texts) - MOST_WARNINGS
        if texts:
            self.section(title, *texts[:MOST_WARNINGS], f"And {more} more, which the terminal shows." * (more > 0))

    def _free_name(self, name: str) -> str:
        """A figure of that name is Bjork's own if one of its pages shows it. Any other is the user's, and stays."""
        png, pdf = (self.folder / "figures" / f"{name}.{suffix}" for suffix in ("png", "pdf"))
        if png.exists():
            shown = base64.b64encode(png.read_bytes())
            pages = [page for pattern in PAGES for page in self.folder.glob(pattern)]
            is_free = any(shown in page.read_bytes() for page in pages)
        else:
            is_free = not pdf.exists()
        return name if is_free else f"bjork_{name}"

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        """Add a figure to the latest section. ``name`` is that of its files, without a suffix."""
        name = self._free_name(name)
        for suffix in ("pdf", "png"):
            buffer = io.BytesIO()
            with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": TRUETYPE}):
                warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
                figure.savefig(buffer, format=suffix, dpi=130)
            figure.set_layout_engine("none")  # the layout is the slow part, and is done
            write_bytes(self.folder / "figures" / f"{name}.{suffix}", buffer.getbuffer())
        png_as_text = base64.b64encode(buffer.getbuffer()).decode()
        self.sections[-1].figures.append((caption, png_as_text))

    def write(self, name: str = "report.html") -> Path:
        self.warnings("Other warnings", collected_warnings("job"))
        environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__), autoescape=True)
        page = environment.get_template("report.html").render(report=self)
        path = self.folder / name
        write_text(path, page)
        return path


def panels(rows: int, columns: int, height: float = 1) -> tuple[Figure, np.ndarray]:
    """Make a figure with a grid of panels. ``height`` is that of a panel over its width."""
    width_inches = PANEL_INCHES * columns + 0.9
    height_inches = PANEL_INCHES * rows * height + 0.3
    figure = Figure((width_inches, height_inches), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def set_title(axes: Axes, *lines: str) -> None:
    """Give a panel a title, in which a user's text stays text."""
    wrapped = [textwrap.fill(line, 32) for line in lines]
    axes.set_title("\n".join(wrapped), fontsize=10, parse_math=False)
