"""Formats that are known but not read, and how to export from each."""

from pathlib import Path

ANSYS = "In APDL, write its matrices with /AUX2 and HBMAT, as ASCII and with the mapping"
ABAQUS = (
    "Write its matrices with *MATRIX GENERATE and *MATRIX OUTPUT, or a field as a report in CSV"
)
SHEET = "Save it as .xlsx or CSV"
EXODUS = "an Exodus or NetCDF file", "In ParaView, save it as XDMF or a VTK series"
PETSC = "a PETSc binary file", "View the object with the format ascii_matrixmarket instead"
BY_SUFFIX = {
    **dict.fromkeys([".full", ".emat", ".sub"], ("a binary matrix file of ANSYS", ANSYS)),
    ".rst": ("a result file of ANSYS", "Export the displacements as CSV or VTK, as with PyDPF"),
    **dict.fromkeys([".odb", ".sim", ".fil"], ("a database of Abaqus", ABAQUS)),
    ".op2": ("a Nastran OP2 file", "Write the matrices with OUTPUT4, or as DMIG cards"),
    ".frd": ("a result file of CalculiX", "Convert it to a VTK series, as with ccx2paraview"),
    ".mph": ("a COMSOL model", "Export its data as a spreadsheet in text"),
    ".xls": ("an old Excel file", SHEET),
    ".ods": ("an OpenDocument spreadsheet", SHEET),
    **dict.fromkeys([".e", ".exo", ".g", ".nc"], EXODUS),
    ".petsc": PETSC,
}
BY_START = {
    b"\x00\x12\x7b\x50": PETSC,
    b"\x00\x12\x7b\x4e": PETSC,
    bytes(4) + b"\x00\x12\x7b\x50": PETSC,
    b"CDF\x01": EXODUS,
    b"CDF\x02": EXODUS,
    b"PAR1": ("a Parquet file", "Save the table as CSV"),
}


def foreign_format(path: Path, head: bytes) -> str | None:
    """Name the format of a file that could not be read, with the remedy, if it is known."""
    found = next((x for start, x in BY_START.items() if head.startswith(start)), None)
    found = found or BY_SUFFIX.get(path.suffix.lower())
    return found and f"this is {found[0]}, which symjax does not read. {found[1]}."
