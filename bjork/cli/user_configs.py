"""Makes a user's config files readable for Hydra."""

import hashlib
import re
from pathlib import Path

from bjork.errors import BjorkError
from bjork.files import default_cache_dir, read_text, write_text


def _plain_text(path: Path) -> str:
    """Hydra would miss ``# @package`` behind a byte-order mark or a ``---``."""
    text = re.sub(r"\A\s*---[ \t]*\n", "\n", read_text(path))
    for number, line in enumerate(text.split("\n"), 1):
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise BjorkError(f"{path}, line {number}: this is not UTF-8; save the file as UTF-8")
    return text


def plain_copy(folder: Path) -> Path:
    """A copy of a user's configs that Hydra reads correctly."""
    if not folder.is_dir():
        raise BjorkError(f"the config folder {folder} does not exist")
    paths = sorted(path for path in folder.rglob("*.y*ml") if not path.name.startswith("."))
    texts = {path.relative_to(folder): _plain_text(path) for path in paths}
    copy = default_cache_dir().resolve() / "configs" / hashlib.sha256(ascii(texts).encode()).hexdigest()[:16]
    copy.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        if not (target := copy / name.with_suffix(".yaml")).exists():
            write_text(target, text)
    return copy
