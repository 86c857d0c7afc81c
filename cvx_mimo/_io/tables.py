"""The array that a table holds, wide or long."""

from collections.abc import Sequence

from cvx_mimo._core.arrays import Array
from cvx_mimo._io import table_columns
from cvx_mimo._io.contents import Table
from cvx_mimo._io.table_axes import Index, column_indices, placed, row_indices
from cvx_mimo._io.table_remarks import refuse_a_title_that_could_be_the_header, refuse_blocks
from cvx_mimo._io.table_totals import refuse_a_total_by_another_name, without_totals
from cvx_mimo._io.table_values import read_values, refuse_what_needs_a_header


def read_table(table: Table, axes: list[str], chosen: Sequence[str] | None = None) -> Array:
    """With an axis for each name in `axes`. Without a header, `chosen` counts the columns from 0."""
    width = table.shape[1]
    rows = without_totals(table.rows, table.header or [])
    columns = [[row.cells[place] for row in rows] for place in range(width)]
    if chosen is not None:
        entries = table_columns.chosen(table.header or list(map(str, range(width))), chosen)
    elif table.header:
        entries = table_columns.accounted_for(table.header, columns, axes)
    else:
        entries = table_columns.without_header(columns)

    table = table._replace(rows=rows)
    values = read_values(table, entries)
    refuse_a_total_by_another_name(rows, values)
    if chosen is None and not table.header:
        refuse_a_title_that_could_be_the_header(table, values)
        refuse_blocks(table)
        refuse_what_needs_a_header(table, entries, values)

    of_channel = {place for entry in entries for place in entry.places}
    labels = {place: heading for place, heading in enumerate(table.header or [""] * width) if place not in of_channel}
    of_columns = column_indices([entry.name for entry in entries], keep_order=chosen is not None)
    of_rows = row_indices(labels, rows, axes, of_columns)
    if of_rows[0].axis is None and len(entries) == 1:  # a matrix of one column
        of_columns = [Index(None, "column", ["0"], [0])]
    return placed(values, of_rows, of_columns, axes, rows)
