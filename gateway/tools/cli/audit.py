"""`audit show` and `audit verify`."""

import contextlib
import itertools
import json
from collections.abc import Iterator

from gateway.errors import BadInput
from gateway.service.store import audit, database
from gateway.site.site import Site

_MOST_REPORTED = 50


def entry_lines(site: Site) -> Iterator[str]:
    with database.reading(site) as (store, _):
        for entry in audit.entries(store):
            fields = entry._asdict()
            for key in ("old", "new"):
                with contextlib.suppress(TypeError, ValueError):
                    fields[key] = json.loads(fields[key])
            yield json.dumps(fields, default=repr)


def configuration_text(site: Site, start: str) -> str:
    with database.reading(site) as (store, path):
        query = "SELECT text FROM configurations WHERE substr(hash, 1, ?) = ?"
        found = store.execute(query, [len(start), start.lower()]).fetchall()
    if len(found) != 1:
        raise BadInput(
            f"{path}: has {len(found)} configurations whose hash begins with {start}; copy it whole"
        )
    return str(found[0][0])


def verdict(site: Site, known_hash: str | None) -> tuple[bool, list[str]]:
    with database.reading(site) as (store, path):
        if faults := list(
            itertools.islice(audit.faults(store, known_hash and known_hash.lower()), _MOST_REPORTED)
        ):
            return False, [f"{path}: the audit trail is broken: {fault}" for fault in faults]
        count, last = store.execute("SELECT max(number), hash FROM audit").fetchone()
    return True, [f"{path}: the audit trail is intact: {count} entries, the last with the hash {last}"]
