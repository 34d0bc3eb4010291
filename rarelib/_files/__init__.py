"""Readers for tables as people save them: `read_claims`, `read_network` and `read_project`.

A file passes through three steps. `text` or `workbook` splits it into rows, `table` finds the
header, and `rows` turns cells into numbers.
No step guesses where a wrong guess would change a number: it raises a `ValueError` that names the
line and the argument that settles it. The formats are specified in docs/file-formats.md.
"""
