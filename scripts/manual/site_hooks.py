"""Hooks for MkDocs. They bring the README, and each file outside ``docs`` that a page links to, into the site.

The pages' links are thus those of the repository, and work in both places. MkDocs reports any that leads nowhere.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
# The pages outside docs, with their places in the site.
OUTER_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md", "data/README.md": "fastmri.md"}
LOCAL_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")
LANGUAGES = {".py": "python", ".yaml": "yaml", ".cff": "yaml", ".sbatch": "sh", ".txt": "text", "": "text"}


def _place_in_site(path: str) -> str:
    """``path`` starts from the repository's root. Source code is shown as a page."""
    if path in OUTER_PAGES:
        return OUTER_PAGES[path]
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"source/{path}.md" if Path(path).suffix in LANGUAGES else f"source/{path}"


def _path_of(page: File) -> str:
    """Undo ``_place_in_site`` for a page that is written in Markdown."""
    outer_paths = {place: path for path, place in OUTER_PAGES.items()}
    return outer_paths.get(page.src_uri, f"docs/{page.src_uri}")


def _target(link: str, page: File) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(_path_of(page)), link))


def _source_file(path: str, config: MkDocsConfig) -> File:
    source, place = ROOT / path, _place_in_site(path)
    if source.suffix not in LANGUAGES:
        return File.generated(config, place, abs_src_path=str(source))
    code = f"````{LANGUAGES[source.suffix]}\n{source.read_text(encoding='utf-8')}````"
    page = f"---\nsearch:\n  exclude: true\n---\n# {path}\n\n{code}\n"
    return File.generated(config, place, content=page, inclusion=InclusionLevel.NOT_IN_NAV)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path, place in OUTER_PAGES.items():
        files.append(File.generated(config, place, abs_src_path=str(ROOT / path)))
    pages = files.documentation_pages()
    targets = {_target(link, page) for page in pages for link in LOCAL_LINK.findall(page.content_string)}
    for path in sorted(targets):
        if _place_in_site(path).startswith("source/") and (ROOT / path).is_file():
            files.append(_source_file(path, config))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = posixpath.dirname(page.file.src_uri)
    if folder.startswith("source"):
        return markdown

    def within_site(link: re.Match[str]) -> str:
        return posixpath.relpath(_place_in_site(_target(link[0], page.file)), folder or ".")

    return LOCAL_LINK.sub(within_site, markdown)
