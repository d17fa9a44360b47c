"""Which kind of file a table is in. What is not read is refused by its name."""

import gzip
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from jaxshed.errors import InputError
from jaxshed.io.tables.layout import Row, split_rows
from jaxshed.io.tables.workbook import workbook_rows
from jaxshed.io.text import MAX_TEXT_BYTES, Warn, decode, read_bytes
from jaxshed.io.units import plain
from jaxshed.runtime.memory import check_memory

_ROW_BYTES = 400
_SAVE = "Save it as .xlsx or as CSV."
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": f"an old Excel workbook, or one with a password. {_SAVE}",
    rb"ZDSS": "a HEC-DSS file. Tabulate the record in HEC-DSSVue, and export it as CSV.",
    rb"PAR1": "a Parquet file. Convert it: pandas.read_parquet(NAME).to_csv(...).",
    rb"CDF[\x01\x02\x05]|\x89HDF": "NetCDF. Convert it: xarray.open_dataset(NAME).to_pandas().to_csv(...).",
    rb"SQLite format": "an SQLite database. Export its table as CSV.",
    rb"HOBO": "a HOBO logger's own file. Export it from HOBOware as CSV.",
    rb'"TOB[123]"': "a Campbell logger's binary file. Convert it to TOA5 with CardConvert.",
    rb"BZh\d|\xfd7zXZ|7z\xbc\xaf|Rar!|(?s:.{257})ustar": "an archive. Unpack it, and name the table in it.",
}
_MARKUP = {
    r"(?i)<(!doctype html|html|table)": f"a web page. If it shows a table, open it in a spreadsheet. {_SAVE}",
    r"<(\?xml|\w+:\w+)": "XML, such as WaterML. Download the record as CSV or tab-separated text instead.",
    r'\{\s*"|\[\s*[{\[]': "JSON. Download the record as CSV, or convert it with pandas.json_normalize.",
}


def read_rows(path: Path, sheet: str | None, warn: Warn) -> tuple[list[Row], str]:
    """The rows of a file, and their separator if it is text."""
    data = read_bytes(path)
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if (member := _only_member(archive)) is None:
                    return workbook_rows(path, sheet, warn), ""
                with archive.open(member) as file:
                    data = file.read(MAX_TEXT_BYTES + 1)
        elif data.startswith(b"\x1f\x8b"):
            with gzip.open(path) as packed:
                data = packed.read(MAX_TEXT_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot be unpacked ({error}). Fetch it again, or unpack it yourself.") from None
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"unpacks to over {MAX_TEXT_BYTES // 10**6} MB. Cut it down to the event.")
    for signature, name in _SIGNATURES.items():
        if re.match(signature, data) and b"\0" in data[:4096]:
            raise InputError(f"is {name}")
    if data.startswith(b"%PDF"):
        raise InputError("is a PDF. Download the table as CSV, or copy it into a spreadsheet.")
    text = plain(decode(data, path, warn), trim=False)
    for opening, name in _MARKUP.items():
        if re.match(opening, text[:200].lstrip()):
            raise InputError(f"is {name}")
    check_memory(_ROW_BYTES * text.count("\n") + 8 * len(text), "Cut the table down to the time of the run.")
    return split_rows(text)


def _only_member(archive: zipfile.ZipFile) -> str | None:
    """The one file in an archive; or None if the archive is a workbook."""
    names = [member.filename for member in archive.infolist() if not member.is_dir()]
    if "content.xml" in names:
        raise InputError(f"is an OpenDocument spreadsheet. {_SAVE}")
    if "xl/workbook.bin" in names:
        raise InputError(f"is a binary Excel workbook. {_SAVE}")
    if "[Content_Types].xml" in names:
        return None
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) != 1 or names[0].lower().endswith((".xlsx", ".zip")):
        raise InputError(f"is a zip archive of {', '.join(names[:8]) or 'nothing'}. Unpack it, and name one.")
    return names[0]
