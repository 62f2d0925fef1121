"""`check`: prints what it finds as it goes, and ends with all the problems together."""

import asyncio
from collections.abc import Iterator

from gateway.errors import BadInput
from gateway.service.security.keyring import load_keyring
from gateway.site.documents import Section, report
from gateway.site.site import Site, site_from
from gateway.tools.commissioning import description


def check_site(site: Site, *, connect: bool, timed: bool) -> None:
    problems, warnings = list(_profile_faults(site)), list(_security_warnings(site))
    for section in _sections(site, timed=timed):
        warnings += section.warnings
        if section.rows:
            width = max(map(len, section.rows))
            rows = (f"  {label:<{width}}  {text}" for label, text in section.rows.items())
            title = section.title.replace("is valid.", "has a faulty profile.") if problems else section.title
            print(title, *rows, "", sep="\n", flush=True)
    if connect:
        from gateway.tools.cli.browse import quiet_asyncua
        from gateway.tools.commissioning.connection_check import check_connections

        with quiet_asyncua():
            found = asyncio.run(check_connections(site))
        print(*found.lines, sep="\n")
        warnings += [f"{key}: {text}" for key, text in found.warnings]
        problems += [str(report(site.path, [problem])) for problem in found.problems]
    for warning in warnings:
        print(f"Warning: {warning}.", flush=True)
    if problems:
        raise BadInput(*dict.fromkeys(problems))


def _sections(site: Site, *, timed: bool) -> Iterator[Section]:
    yield description.summary(site)
    yield description.conversions(site)
    yield description.noise(site)
    yield site.config.model.findings(site.path.parent)
    yield from description.analyses(site)
    if timed:
        yield description.timing(site)


def _security_warnings(site: Site) -> Iterator[str]:
    """No faults, since the daemon may run elsewhere, or get its secrets from systemd."""
    try:
        yield from (f"{text}; renew it" for text in load_keyring(site).expiring())
    except BadInput as error:
        yield from (f"`run` would not start here: {line}" for line in str(error).splitlines())


def _profile_faults(site: Site) -> Iterator[str]:
    """An operator may switch to any of them while the line runs."""
    for name in site.config.profiles:
        try:
            site_from(site.path, site.document | {"profile": name})
        except BadInput as error:
            for line in str(error).splitlines():
                yield line.replace(f"{site.path}: ", f"{site.path}: with profile {name}: ", 1)
