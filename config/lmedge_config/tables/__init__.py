"""Reads files of records (JSON Lines, JSON, CSV) as editors, spreadsheets and scripts save them."""

from lmedge_config.tables.reading import read_records
from lmedge_config.tables.records import BadRow, Record, TableError

__all__ = ["BadRow", "Record", "TableError", "read_records"]
