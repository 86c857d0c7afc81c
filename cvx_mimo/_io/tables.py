"""The array that a table holds, wide or long."""

from collections.abc import Sequence

from cvx_mimo._core.arrays import Array
from cvx_mimo._io import table_columns, table_remarks, table_totals, table_values
from cvx_mimo._io.contents import Table
from cvx_mimo._io.table_axes import Index, column_indices, placed, row_indices


def read_table(
    table: Table, axes: list[str], chosen: Sequence[str] | None = None, *, is_shape_known: bool = False
) -> Array:
    """With an axis for each name in `axes`. Without a header, `chosen` counts the columns from 0.

    A caller that knows the shape will notice a stray column, so the signs of one are not looked for.
    """
    width = table.shape[1]
    rows, totals = table_totals.split_totals(table.rows, table.header or [])
    table = table._replace(rows=rows)
    columns = [[row.cells[place] for row in rows] for place in range(width)]
    if chosen is not None:
        entries = table_columns.chosen(table.header or list(map(str, range(width))), chosen)
    elif table.header:
        entries = table_columns.accounted_for(table.header, columns, axes)
    else:
        entries = table_columns.without_header(columns)
    of_channel = [place for entry in entries for place in entry.places]

    values = table_values.read_values(table, entries)
    table_totals.refuse_a_total_that_is_none(totals, rows, of_channel)
    table_totals.refuse_a_total_by_another_name(rows, values)
    if chosen is None and values.dtype.kind != "c":
        table_remarks.refuse_a_remark_of_another_form(table)
    if chosen is None and not table.header:
        table_values.refuse_what_needs_a_header(table, entries, values)
        if not is_shape_known:
            table_remarks.refuse_a_title_that_could_be_the_header(table, values)
            table_remarks.refuse_blocks(table)
            table_values.refuse_a_column_of_ids(entries, values)

    labels = {place: heading for place, heading in enumerate(table.header or [""] * width) if place not in of_channel}
    of_columns = column_indices([entry.name for entry in entries], keep_order=chosen is not None)
    of_rows = row_indices(labels, rows, axes, of_columns)
    if of_rows[0].axis is None and len(entries) == 1:  # a matrix of one column
        of_columns = [Index(None, "column", ["0"], [0])]
    return placed(values, of_rows, of_columns, axes, rows)
