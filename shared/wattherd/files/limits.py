"""How much input is accepted. Each limit is far above any real file."""

MEGABYTE = 1_000_000

TABLE_BYTES = 500 * MEGABYTE
"""A text table, on disk and unpacked."""
TREE_BYTES = 200 * MEGABYTE
"""JSON, XML or an unpacked workbook, which take many times their size in memory."""
TREE_PARTS = 5_000_000
"""Tags in XML, or values in JSON."""
ROWS = 10_000_000
COLUMNS = 1_000
LINE_BYTES = MEGABYTE
CELLS = 100_000_000
SHEET_CELLS = 20_000_000
FILES = 20_000
INTERVALS = 5_000_000
SPAN_YEARS = 50
PRICE_PER_MWH = 1e9
"""Of either sign."""
