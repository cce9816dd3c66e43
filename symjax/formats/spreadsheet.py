"""Excel workbooks, through openpyxl. Each sheet is read as a table in a text file is."""

import io
from pathlib import Path
from typing import Any

from symjax.formats.table import table_variables
from symjax.formats.variable import Refusal, Variable, optional


def spreadsheet_variables(path: Path, skip_rows: int | None) -> dict[str, Variable]:
    """Return each sheet that holds numbers or formulas, by its name."""
    openpyxl = optional("openpyxl", "a spreadsheet", "excel")
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(path.read_bytes()), data_only=only)
        for only in (True, False)
    )
    variables = {}
    for sheet, written in zip(values.worksheets, formulas.worksheets, strict=True):
        cells = [cell for row in written.iter_rows() for cell in row if cell.value is not None]
        if not any(cell.data_type in "nf" for cell in cells) and len(values.worksheets) > 1:
            continue
        try:
            if blank := [
                x.coordinate
                for x in cells
                if x.data_type == "f" and sheet[x.coordinate].value is None
            ]:
                raise Refusal(
                    f"the formula in {blank[0]} has no stored value. Open and save the file."
                )
            text = "".join(
                ";".join(map(_cell, row)) + ";\n" for row in sheet.iter_rows(1, values_only=True)
            )
            variables[sheet.title] = table_variables(text, ".", skip_rows)[""]
        except Refusal as refusal:
            variables[sheet.title] = Variable.unreadable(f"in the sheet {sheet.title!r}, {refusal}")
    return variables


def _cell(value: Any) -> str:
    if value is None or type(value) in (int, float):
        return "" if value is None else repr(value)
    # A number that was typed as text may have a decimal comma, which must not pass for thousands.
    return '"' + " ".join(str(value).replace('"', "'").replace(",", "‚").split()) + '"'
