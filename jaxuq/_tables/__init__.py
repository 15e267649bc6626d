"""Tables of results, as people and programs save them."""

from .read import read_table
from .table import Table

__all__ = ["Table", "read_table"]
