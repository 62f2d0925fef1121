"""Passwords, from files or systemd credentials. No message ever holds one."""

import codecs
import os
import re
from pathlib import Path

from gateway.errors import BadInput
from gateway.service.security.certificates import read_small
from gateway.site.service_schema import SecretTable
from gateway.site.site import Site


def read_password(site: Site, table: SecretTable, key: str) -> str:
    """The file's first line. `key` names the table."""
    if table.password_credential:
        where = f"{site.path}: {key}.password_credential"
        if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
            raise BadInput(
                f"{where}: there are no credentials; add LoadCredential={table.password_credential}:FILE "
                "to the unit, or outside systemd set CREDENTIALS_DIRECTORY to their folder"
            )
        path = Path(folder, table.password_credential)
    else:
        where = f"{site.path}: {key}.password_file"
        path = site.path.parent / os.path.expanduser(table.password_file or "")  # noqa: PTH111 - never raises
    try:
        content = read_small(path)
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        password = re.split(r"[\r\n]", content.decode("utf-16" if wide else "utf-8-sig"), maxsplit=1)[0]
    except BadInput as error:
        raise BadInput(f"{where}: {error}") from None
    except UnicodeDecodeError:
        raise BadInput(f"{where}: {path} is not UTF-8; save it again with that encoding") from None
    if not password.strip():
        raise BadInput(f"{where}: the first line of {path} is empty; put the password there")
    return password
