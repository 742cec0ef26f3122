"""The centre's rounds: send what is new, and replay what has been answered.

Nothing waits in memory. Each run starts from round 1, and stops at the first that lacks a reply. A
round's record is written before its requests, which are made from it, and every file is written
atomically. So a run may be stopped at any moment.
"""

from collections.abc import Mapping, Sequence

from combine.core.arrays import Array
from combine.core.errors import InputError, unknown
from combine.transport.exchange.channel import Awaited, Waiting, is_replay
from combine.transport.exchange.folder import damaged, fingerprint
from combine.transport.exchange.record import Record
from samplers.sites.post import letters
from samplers.sites.post.folder import RESTORE, Folder
from samplers.sites.post.letters import Json, Letter

Replies = dict[str, Letter]
"""By the sites' names."""


class Rounds:
    """One run's way through them.

    Attributes:
        active: the sites that the result is to rest on.
        done: the replies of each round so far. They may include sites that left later.
        bytes_moved: the size of those rounds' requests and replies.
    """

    def __init__(self, folder: Folder, without: Sequence[str]) -> None:
        for site in without:
            if site not in folder.sites:
                raise unknown("site", site, folder.sites)
        self.folder = folder
        self.done: list[Replies] = []
        self.bytes_moved = 0
        self._records: list[Letter] = []
        while (path := folder.record(len(self._records) + 1)).exists():
            self._records.append(Letter.read(path, "record", str(path), RESTORE))
        self._require_every_record()

        # A site that was left out of a round cannot come back, as it lacks that round's answer.
        asked = self._records[-1].texts("sites") if self._records else folder.sites
        self.active = tuple(site for site in asked if site not in without)
        if not self.active:
            raise InputError("No site is left. Leave out `without` (--without).")

    def _require_every_record(self) -> None:
        """Otherwise a round that sites have answered would be sent again with other points."""
        number = len(self._records) + 1
        for site in self.folder.sites:
            if self.folder.of_site(site).request(number).exists():
                raise InputError(f"{self.folder.record(number)} is missing. {RESTORE}")

    @property
    def upcoming(self) -> Letter | None:
        """What the next round asks, if an earlier run has sent it."""
        is_sent = len(self.done) < len(self._records)
        return self._records[len(self.done)].part("asks") if is_sent else None

    def sites_of(self, number: int) -> tuple[str, ...]:
        """Those that were, or will be, asked in that round."""
        is_sent = number <= len(self._records)
        return self._records[number - 1].texts("sites") if is_sent else self.active

    def upcoming_plan(self) -> Mapping[str, Array] | None:
        """The random choices behind the next round's points, if it has been sent."""
        return self._stored(len(self.done) + 1).plan if self.upcoming else None

    def _stored(self, number: int) -> Record:
        path = self.folder.plan(number)
        stored = Record.load(path)
        expected = self._records[number - 1].text("points")
        if stored is None or fingerprint(stored.arrays["points"]) != expected:
            raise damaged(path)
        return stored

    def ask(
        self, asks: Json, points: Array | None = None, plan: Mapping[str, Array] | None = None
    ) -> Replies:
        """The next round. If it has been sent, what was asked then takes the place of these.

        Raises:
            Waiting: an active site has not replied.
        """
        number = len(self.done) + 1
        if self.upcoming is None:
            self._record(number, asks, points, plan or {})
        record = self._records[number - 1]
        body = dict(record.part("asks").content)
        if record.has("points"):
            sent = self._stored(number).arrays["points"]
            if points is None or not is_replay(sent, points):
                raise InputError(
                    f"The points of round {number} in {self.folder.path} mean something else to "
                    "this run than to the one that sent them. Use the same release of subposterior."
                )
            body["points"] = sent.tolist()

        replies = {}
        awaited = []
        for site in record.texts("sites"):
            if reply := self._collected(site, number, body):
                replies[site] = reply
            elif site in self.active:
                own = self.folder.of_site(site)
                awaited.append(Awaited(site, own.request(number), own.reply(number)))
        if awaited:
            raise Waiting(number, awaited, list(replies))
        self.done.append(replies)
        return replies

    def _record(
        self, number: int, asks: Json, points: Array | None, plan: Mapping[str, Array]
    ) -> None:
        self.keep_replies()
        path = self.folder.record(number)
        content: Json = {"sites": list(self.active), "asks": asks, "points": None}
        if points is not None:
            Record.of_points(plan, points).save(self.folder.plan(number))
            content["points"] = fingerprint(points)
        record = letters.sealed("record", content)
        letters.write(path, record)
        self._records.append(Letter(record, str(path), RESTORE))

    def keep_replies(self) -> None:
        """Copy those that the centre now goes on from. A site's own folder may be overwritten."""
        for number, replies in enumerate(self.done, start=1):
            for site, reply in replies.items():
                if not (path := self.folder.kept_reply(site, number)).exists():
                    letters.write(path, reply.content)

    def _collected(self, site: str, number: int, body: Json) -> Letter | None:
        """The site's reply if it has come. If not, its request is made ready."""
        own = self.folder.of_site(site)
        if self.folder.kept_reply(site, number).exists():
            reply = self._kept(site, number)
        elif site in self.active:
            request = self._request(site, number, body)
            self._make_ready(site, number, request)
            if not (own.reply(number).exists() or own.reply(number).is_symlink()):
                return None
            reply = self._fresh(site, number, request)
        else:
            return None
        files = [own.request(number), own.reply(number)]
        self.bytes_moved += sum(path.stat().st_size for path in files if path.exists())
        return reply

    def _request(self, site: str, number: int, body: Json) -> Json:
        address = {"exchange": self.folder.id, "site": site, "round": number}
        data = self.done[0][site].text("data") if self.done else None
        content = {**address, "model": dict(self.folder.model), "data": data, **body}
        return letters.sealed("request", content)

    def _make_ready(self, site: str, number: int, request: Json) -> None:
        """Write the request, unless it is there and whole."""
        own = self.folder.of_site(site)
        if others := own.other_replies(number):
            raise InputError(
                f"The folder of {site} holds {others[0]}, which seems to repeat its reply. Keep "
                f"one, named {own.reply(number).name}."
            )
        try:
            there = Letter.read(own.request(number), "request", "", "").text("checksum")
        except InputError:
            there = None
        if there != request["checksum"]:
            letters.write(own.request(number), request)

    def _fresh(self, site: str, number: int, request: Json) -> Letter:
        own = self.folder.of_site(site)
        path = own.reply(number)
        remedy = f"Replace it with {site}'s answer to {own.request(number).name}, and run again."
        reply = Letter.read(path, "reply", f"The reply of {site}, {path},", remedy)
        if reply.text("exchange") != self.folder.id:
            raise reply.fault("belongs to another exchange")
        if reply.text("site") != site:
            raise reply.fault(f"is swapped or repeated: it comes from {reply.text('site')}")
        if reply.count("round") != number:
            raise reply.fault(f"is stale: it answers round {reply.count('round')}, not {number}")
        if reply.text("request") != request["checksum"]:
            raise reply.fault("is stale: it answers another request than the one that was sent")
        if request["data"] not in (None, reply.text("data")):
            raise reply.fault("comes from other rows than those of round 1")
        return reply

    def _kept(self, site: str, number: int) -> Letter:
        """The centre's copy. The site's may be gone, but must not have changed."""
        copy = self.folder.kept_reply(site, number)
        kept = Letter.read(copy, "reply", f"The reply of {site}, {copy},", RESTORE)
        path = self.folder.of_site(site).reply(number)
        if path.exists():
            remedy = (
                f"The centre has gone on from its own copy, {copy}. Put that back, or delete the "
                "changed one. If the site's data have changed, start again in a new folder."
            )
            reply = Letter.read(path, "reply", f"The reply of {site}, {path},", remedy)
            if reply.text("checksum") != kept.text("checksum"):
                raise reply.fault("was replaced after it had been used")
        return kept
