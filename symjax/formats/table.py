"""CSV and whitespace tables: where the numbers start, what parts them, what they are called."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from symjax.formats.cells import FINITE, parse_numbers, split_cells
from symjax.formats.text import Line, check_last_number, split_lines
from symjax.formats.triplets import headed_triplets
from symjax.formats.variable import Refusal, SnapshotBlock, Variable
from symjax.spelling import argument

# A number, or what stands in for one: a damaged first row must not pass for a header.
VALUE = re.compile(
    r"[-+(\[$€'=]*[.,]?\d\S*|[-+]?(?:nan|inf|infinity|n/?a|null|none)|#\S+|\*{3,}", re.I
)
UNIT = re.compile(r"\s+[(\[][^)\]]*[)\]]")
ROW_NUMBER_NAME = re.compile(r"|unnamed: 0|index|idx|id|i|no\.?|row|step|frame|node|dof", re.I)
NOTES_NAME = re.compile(r"(?:note|comment|remark|label|description)s?|status", re.I)
TIME_NAME = re.compile(
    r"(?:ts?|times?|tout|t_eval|zeit|temps|tiempo)(?:[ _/]+(?:in )?(?:[mµunpf]?s|sec|seconds))?"
    r"(?:\s*[(\[][^)\]\d]*[)\]])?",
    re.I,
)
PROSE = re.compile(r"vs\.?|versus|against|over|in|of|and|history|series", re.I)
AT_TIME = re.compile(rf"@ *t *= *({FINITE})", re.I)
SAMPLE_LINES = 50


def table_variables(text: str, decimal: str | None, skip_rows: int | None) -> dict[str, Variable]:
    """Return the one array of a table, without a column that only numbers the rows."""
    if re.search(r"^# name: .*\n# type: ", text[:1000], re.M):
        raise Refusal("this is Octave's own text format. In Octave, write it with save -v7.")
    lines = [line for line in split_lines(text) if line.number > (skip_rows or 0)]
    start = next((i for i, line in enumerate(lines) if _is_data(line.text)), None)
    if start is None:
        raise Refusal("it holds no rows of numbers. Check that it is the file you meant.")
    above, body = lines[:start], [line for line in lines[start:] if line.text]
    separator = _separator(body, above, decimal)
    check_last_number(text, body)
    if len(body) > 1 and not above and _is_pandas_header(body, separator):
        values = parse_numbers(body[1:], separator, decimal)
        if _counts(values) and values.shape[1] == len(split_cells(body[0].text, separator)):
            return {"": Variable.of(values[:, 1:])}
    if len(body) > 1 and skip_rows is None:
        _check_first_row(body, separator)
    width = len(split_cells(body[0].text, separator))
    if above and separator:
        above[-1], body = _without_notes(above[-1], body, separator)
    values = parse_numbers(body, separator, decimal)
    names = _column_names(above, separator, values)
    # A header still says what the first columns are if the last is empty.
    heads = names or (above and separator and split_cells(above[-1].text, separator))
    if heads and (matrix := headed_triplets(heads, values)):
        return {"": matrix}
    runs, index = _labelled_runs(above, values), None
    if names and len(names) > 1 and ROW_NUMBER_NAME.fullmatch(names[0]) and _counts(values):
        skips = values[0, 0] not in (0, 1) or (np.diff(values[:, 0]) > 1).any()
        # Numbers of nodes that skip say where the values belong, so they are data.
        if not (skips and names[0].lower() in ("node", "dof")):
            index = values[:, 0] if skips and names[0].lower() in ("", "unnamed: 0") else None
            values, names = values[:, 1:], names[1:]
    trimmed = values.shape[1] < width
    holds = runs and "q"
    table = Variable(
        values.shape, lambda: values, names, trimmed=trimmed, index=index, runs=runs, holds=holds
    )
    return {"": table}


def _labelled_runs(above: Sequence[Line], values: np.ndarray) -> Any:
    """Return what reads COMSOL's table: a node in each row, and `u @ t=0.1` over a column."""
    labels = [float(x) for line in above[-1:] for x in AT_TIME.findall(line.text + line.comment)]
    times, counts = np.unique(labels, return_counts=True)
    if not 0 < len(labels) <= values.shape[1]:
        return None

    def runs() -> list[SnapshotBlock]:
        if np.ptp(counts) or labels != sorted(labels):
            raise Refusal("its times repeat, as in a sweep. Export each run to a file of its own.")
        fields = values[:, -len(labels) :].reshape(len(values), len(times), -1)
        return [SnapshotBlock(fields.swapaxes(0, 1).reshape(len(times), -1), times)]

    return runs


def _is_data(text: str) -> bool:
    words = [word for word in re.split(r'[\s,;|"]+', text) if word]
    return 2 * sum(bool(VALUE.fullmatch(word)) for word in words) > len(words)


def _counts(values: np.ndarray) -> bool:
    """Tell whether the first column holds increasing whole numbers, as a row counter does."""
    first = values[:, 0]
    return bool(np.all(first == np.round(first)) and np.all(np.diff(first) > 0))


def _separator(body: Sequence[Line], above: Sequence[Line], decimal: str | None) -> str | None:
    """Return what parts the cells; `None` stands for any white space."""
    sample = [re.sub(r'"[^"]*"', "0", line.text).strip() for line in body[:SAMPLE_LINES]]
    first = sample[0]
    for separator in ";|":
        if separator in first:
            return separator
    spaced = re.search(r"[^,\s]\s+[^,\s]", first)
    if "," in first and not spaced and decimal != ",":
        if decimal is None:
            _check_commas(body, above)
        return ","
    if decimal == "," and re.search(r'",|,"', body[0].text):
        return ","
    # Tabs keep empty cells in place, unless they only align the columns.
    # A space before just three digits may group thousands, so it shows nothing.
    aligned = any(re.search(r"\S(?: {2,}| (?!\d{3}\b))\S", line) for line in sample)
    padded = all("\t\t" in line for line in sample) or any(
        line.text[0] == "\t" for line in body[1:]
    )
    return "\t" if "\t" in first and not aligned and not padded else None


def _check_commas(body: Sequence[Line], above: Sequence[Line]) -> None:
    """Refuse lines such as `1,5`, which are two whole numbers or one decimal number."""
    if any("." in line.text or '"' in line.text for line in body):
        return
    width = len(split_cells(body[0].text, ","))
    if above and len(split_cells(above[-1].text, ",")) == width:
        return
    pairs = all(re.fullmatch(r"\s*[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?\s*", line.text) for line in body)
    if pairs or any(re.search(r"\d,0\d", line.text) for line in body):
        raise Refusal(
            f"the commas in {body[0].text[:40]!r} on line {body[0].number} may separate columns "
            f"or decimals. Pass {argument('decimal', '.')} for columns, or "
            f"{argument('decimal', ',')} for one column of decimals."
        )


def _is_count(cells: Sequence[str], start: int) -> bool:
    return list(cells) == [str(start + i) for i in range(len(cells))]


def _is_pandas_header(body: Sequence[Line], separator: str | None) -> bool:
    """Tell whether the first line is `,0,1,2`, as pandas writes for unnamed columns."""
    corner, *numbers = split_cells(body[0].text, separator)
    return not corner and _is_count(numbers, 0)


def _check_first_row(body: Sequence[Line], separator: str | None) -> None:
    """Refuse a first line such as `0,1,2,3` that stands out from the next."""
    first, second = (split_cells(line.text, separator) for line in body[:2])
    whole = any(re.fullmatch(r"[-+]?\d+", cell) for cell in second)
    from_zero = _is_count(first, 0) and len(first) > (2 if whole else 1)
    from_one = _is_count(first, 1) and len(first) > 2 and not whole
    if (from_zero and not _is_count(second, len(first))) or from_one:
        raise Refusal(
            f"line {body[0].number} counts {first[0]}, {first[1]}, ..., so it may number the "
            f"columns or be data. Pass {argument('skip_rows', body[0].number)} to drop it, or "
            f"{argument('skip_rows', body[0].number - 1)} to keep it."
        )


def _without_notes(header: Line, body: list[Line], separator: str) -> tuple[Line, list[Line]]:
    """Leave out the columns that a header calls notes, or does not name and no row fills."""
    names = split_cells(header.text, separator)
    idle = {i for i, name in enumerate(names) if not name or NOTES_NAME.fullmatch(name)}
    if not idle:
        return header, body
    rows = [split_cells(line.text, separator) for line in body]
    idle -= {i for i in idle if not names[i] and any(i < len(row) and row[i] for row in rows)}

    def rewrite(line: Line, cells: list[str]) -> Line:
        kept = (f'"{cell}"' for i, cell in enumerate(cells) if i not in idle)
        return line._replace(text=separator.join(kept))

    if not idle:
        return header, body
    return rewrite(header, names), list(map(rewrite, body, rows))


def _column_names(
    above: Sequence[Line], separator: str | None, values: np.ndarray
) -> tuple[str, ...] | None:
    """Return the names in the line above the data that is most like a header."""
    width = values.shape[1]
    headers = []
    for line in above:
        text = UNIT.sub("", line.text or line.comment)
        text = re.sub(r"^\s*(columns?|fields|variables)\s*[:=]", "", text, flags=re.I)
        cells = split_cells(text, separator)
        if separator and len(cells) == 1:
            cells = split_cells(text, "," if "," in text else None)
        while len(cells) > width and not cells[0]:
            cells.pop(0)
        if line.text and len(cells) == width and any(VALUE.fullmatch(cell) for cell in cells):
            raise Refusal(
                f"line {line.number} mixes numbers and text: {line.text[:60]!r}. Correct it, or "
                f"if it is not data, pass {argument('skip_rows', line.number)}."
            )
        symbols = sum(bool(re.fullmatch(r"\w\w?|\S*\d\S*", cell)) for cell in cells)
        # Prose can have as many words as the table has columns.
        delimited = bool(line.text and separator and separator in text)
        timed = line is above[-1] and any(map(TIME_NAME.fullmatch, cells))
        timed = timed and len(cells) == width and not any(map(PROSE.fullmatch, cells))
        if not (delimited or timed) and 2 * symbols <= len(cells):
            continue
        if len(cells) == width - 1 and np.array_equal(values[:, 0], np.arange(len(values)) + 1):
            cells.insert(0, "")  # R leaves its column of row numbers without a name.
        if len(cells) == width:
            # A row of units or a banner repeats itself; names differ.
            headers.append((len(set(cells)), bool(line.text), -line.number, tuple(cells)))
        elif line.text and line is above[-1] and symbols + 1 >= len(cells) > 3 and not headers:
            raise Refusal(
                f"line {line.number} names {len(cells)} columns, but the rows have {width} values. "
                f"Correct the header, or if it is none, pass {argument('skip_rows', line.number)}."
            )
    return max(headers)[-1] if headers else None
