"""Where each file of an exchange lies, and the manifest that ties it to one model and its sites.

    exchange.json                       the manifest
    centre/round-01.json                the round as it was sent, with its points in round-01.npz
    centre/round-01-site-1.json         a copy of each reply that the centre went on from
    site-1/round-01-request.json        for that site
    site-1/round-01-reply.json          from that site, with round-01-summary.txt and log.txt

No file holds a path. Every name is made here from numbers, and no link is followed.
"""

import json
import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from combine.core.errors import InputError
from samplers.sites.post import letters
from samplers.sites.post.letters import Json, Letter
from samplers.sites.task import difference

RESTORE = "Restore it, or start again in a new folder."
_REPEAT = "Repeat the first command, or start again in a new folder."
_ID_BYTES = 8  # two exchanges then share an id once in 2^64


def require_no_link(path: Path) -> Path:
    """A link could lead outside the folder."""
    if path.is_symlink():
        raise InputError(f"{path} is a link. Put the file or folder itself there.")
    return path


@dataclass(frozen=True)
class SiteFolder:
    """All that one site sees. Rounds count from 1."""

    path: Path

    def request(self, number: int) -> Path:
        return self.path / f"round-{number:02}-request.json"

    def reply(self, number: int) -> Path:
        return self.path / f"round-{number:02}-reply.json"

    def summary(self, number: int) -> Path:
        return self.path / f"round-{number:02}-summary.txt"

    @property
    def log(self) -> Path:
        return self.path / "log.txt"

    def rounds(self) -> list[int]:
        """Those that it has a request for."""
        names = [path.name for path in self.path.glob("round-*-request.json")]
        found = [re.fullmatch(r"round-([0-9]{2,4})-request\.json", name) for name in names]
        return sorted(int(match[1]) for match in found if match)

    def other_replies(self, number: int) -> list[Path]:
        """Such as the "round-01-reply (1).json" that a second download leaves."""
        alike = self.path.glob(f"{self.reply(number).stem}*")
        return sorted(path for path in alike if path != self.reply(number))


@dataclass(frozen=True)
class Folder:
    """The centre's folder.

    Attributes:
        id: random, so that no file of another exchange can pass for one of this.
        sites: their names, in the order of their folders.
        model: as `Task.description` gives it.
    """

    path: Path
    id: str
    seed: int
    sites: tuple[str, ...]
    model: Mapping[str, str]

    @classmethod
    def open(
        cls, path: Path, sites: Sequence[str], model: Mapping[str, str], prior: Json, seed: int
    ) -> "Folder":
        """Continue the exchange at `path`, or start one there with this seed."""
        file = path / "exchange.json"
        if not file.exists():
            if any(path.glob("*/round-*")):
                raise InputError(f"{file} is missing. {RESTORE}")
            content = {"exchange": secrets.token_hex(_ID_BYTES), "seed": seed, "sites": list(sites)}
            content |= {"model": dict(model), "prior": prior}
            letters.write(file, letters.sealed("manifest", content))
        _refuse_exchange_of_draws(file)

        manifest = Letter.read(file, "manifest", str(file), RESTORE)
        started = f"The exchange in {path} was started with"
        stored = manifest.texts("sites")
        if set(stored) != set(sites):
            raise InputError(
                f"{started} the sites {', '.join(stored)}. Name them all. To go on without one, "
                "name it in `without` (--without) as well."
            )
        if changes := difference(manifest.part("model").content, model, "then", "now"):
            raise InputError(f"{started} another model. {_REPEAT}\n{changes}")
        if changes := difference(manifest.part("prior").content, prior, "then", "now"):
            raise InputError(f"{started} another prior. {_REPEAT}\n{changes}")
        return cls(path, manifest.text("exchange"), manifest.count("seed"), stored, model)

    def number_of(self, site: str) -> int:
        return self.sites.index(site) + 1

    def of_site(self, site: str) -> SiteFolder:
        return SiteFolder(require_no_link(self.path / f"site-{self.number_of(site)}"))

    def record(self, number: int) -> Path:
        return require_no_link(self.path / "centre") / f"round-{number:02}.json"

    def plan(self, number: int) -> Path:
        return require_no_link(self.record(number).with_suffix(".npz"))

    def kept_reply(self, site: str, number: int) -> Path:
        return self.record(number).with_name(f"round-{number:02}-site-{self.number_of(site)}.json")


def _refuse_exchange_of_draws(file: Path) -> None:
    try:
        is_of_draws = json.loads(file.read_bytes())["format"] == "subposterior.exchange"
    except (KeyError, OSError, RecursionError, TypeError, ValueError):
        return  # reading it as a manifest says what is wrong
    if is_of_draws:
        raise InputError(f"{file.parent} is an exchange of `combine`. Use a new folder.")
