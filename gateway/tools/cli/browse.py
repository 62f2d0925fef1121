"""`browse`: from its arguments to a printed listing."""

import asyncio
import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from estimators.models.expressions import suggestion
from gateway.errors import BadInput
from gateway.site.service_schema import SourceTable
from gateway.site.site import Site, load_site
from gateway.site.values import Endpoint, NodeId
from gateway.tools.commissioning.attributes import Unreachable, inspecting
from gateway.tools.commissioning.browse import Listing, Search, browse, lines

_TIMEOUT_SECONDS = 5.0
_MOST_FOLDERS = 10


@contextlib.contextmanager
def quiet_asyncua() -> Iterator[None]:
    """It logs a traceback for each failure that we report in a line of our own."""
    logger = logging.getLogger("asyncua")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


def browse_server(target: str, source: str | None, overrides: list[str], search: Search) -> None:
    site, table = _source(target, source, overrides)
    if site is not None:
        search = search._replace(namespace=table.namespace)
    if search.under is not None:
        _validated(NodeId, search.under, f"--under {search.under}")

    async def work() -> Listing:
        try:
            async with inspecting(table, site, table.endpoint) as inspector:
                return await browse(inspector, search)
        except Unreachable as error:
            remedy = "check the address" + ("" if site else ", and give a site file if it needs security")
            raise BadInput(f"{table.endpoint}: cannot be browsed ({error}); {remedy}") from None

    with quiet_asyncua():
        listing = asyncio.run(work())
    for line in lines(listing):
        print(line)
    print(f"{len(listing.tags)} tags on {table.endpoint}.", file=sys.stderr)
    if listing.unfinished:
        folders = ", ".join(listing.unfinished[:_MOST_FOLDERS])
        print(f"There are more, as in {folders}. Choose one with --under, or raise --limit.", file=sys.stderr)


def _source(target: str, name: str | None, overrides: list[str]) -> tuple[Site | None, SourceTable]:
    host, colon, port = target.rpartition(":")
    if "://" in target or (host and colon and port.isdigit()):
        if name or overrides:
            raise BadInput(f"{target}: is an endpoint; SOURCE and --set go with a site file")
        endpoint = _validated(Endpoint, target if "://" in target else f"opc.tcp://{target}", target)
        return None, SourceTable(endpoint=endpoint, namespace="-", security="none", timeout=_TIMEOUT_SECONDS)
    site = load_site(Path(target), overrides)
    if name is not None and name not in site.config.sources:
        raise BadInput(f"{site.path}: has no source {name!r}; {suggestion(name, site.config.sources)}")
    return site, site.config.sources[site.source_name(name)]


def _validated(kind: Any, text: str, called: str) -> str:
    try:
        return str(TypeAdapter(kind).validate_python(text))
    except ValidationError as error:
        raise BadInput(f"{called}: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None
