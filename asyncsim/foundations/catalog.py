"""The built-in models and scenarios, found by name from any folder."""

from dataclasses import dataclass
from pathlib import Path

from asyncsim.errors import suggest
from asyncsim.foundations.spec import BUILT_IN, SettingError, locate


@dataclass(frozen=True)
class Catalog:
    folder: Path
    patterns: tuple[str, ...]

    def names(self) -> dict[str, Path]:
        """A file's name is its stem, whichever subfolder it is in."""
        files = (file for pattern in self.patterns for file in self.folder.rglob(pattern))
        return dict(sorted((file.stem.replace("_", "-"), file) for file in files))

    def find(self, name: str, key: str) -> Path:
        """The user's file if there is one, or else the built-in of that name."""
        path = locate(name)
        if path.is_file():
            return path
        built_in = self.names()
        if name.lower() in built_in:
            return built_in[name.lower()]
        remedy = f"check the path {path}" if path.suffix else suggest(name, built_in)
        raise SettingError(key, f"= {name!r}: no such file or built-in; {remedy}")


MODELS = Catalog(BUILT_IN / "models", ("*.toml", "*.py"))
SCENARIOS = Catalog(BUILT_IN / "scenarios", ("*.toml",))
