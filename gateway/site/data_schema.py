"""The `[data]` table: how this site's recorded files are laid out."""

from gateway.site.documents import Table


class DataTable(Table):
    """How this site's recorded files are laid out."""
