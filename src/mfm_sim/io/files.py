"""Reading a file's bytes within the size limit, and detecting its format from its content."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

from mfm_sim.data.limits import check_size, wrap_parser_errors
from mfm_sim.exceptions import InputError

_DATA_SUFFIX = re.compile(
    r"\.(csv|tsv|tab|txt|dat|xls[xmb]?|ods|np[yz]|mat|dta|rd(a|s|ata)|parquet)", re.IGNORECASE
)
_COMPRESSION_SIGNATURES: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_FORMAT_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"MATLAB 7\.3": "mat73",
    rb".{124}(\x00\x01IM|\x01\x00MI)": "mat",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PAR1[^ -~]": "parquet",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "stata",
    rb"RD[XAB][23]\r?\n|[XB]\n[\x00\x02\x03]\x00\x00|A\r?\n[23]\r?\n\d{6}\r?\n": "r",
}
_UNSUPPORTED_SIGNATURES = {
    b"\x89HDF": "an HDF5 or netCDF file; open it with h5py or xarray, and give that array to read_series",
    b"%PDF": "a PDF document; save the table as CSV",
    b"\x80\x04\x95": "a pickle, which could run code; save the array with numpy.save",
    b"\x80\x05\x95": "a pickle, which could run code; save the array with numpy.save",
    b"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}


def read_file_members(path: Path) -> dict[str, bytes]:
    """Return the data files of a zip archive by name, or else the file's own content under the name ""."""
    try:
        if path.is_dir():  # Windows would only report that permission is denied.
            raise InputError("this is a directory; name a file in it")
        check_size(path.stat().st_size, "the file")
        with path.open("rb") as file:
            content = _read_within_limit(file)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot open it ({getattr(error, 'strerror', error)}); check the path") from error
    content = _decompress_content(content)
    if not content:
        raise InputError("the file is empty; save or download it again")
    if detect_format(content) != "zip":
        return {"": content}
    with wrap_parser_errors("a zip file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members: dict[str, bytes] = {}
        for name in filter(_is_data_file, archive.namelist()):
            members[name] = _decompress_content(archive.read(name))
            check_size(sum(map(len, members.values())), "its unpacked content")
    if not members:
        raise InputError("the zip holds no CSV or other data file; unpack it and name the data file")
    return members


def detect_format(content: bytes) -> str:
    """Return a value of `_FORMAT_SIGNATURES`, "xlsx", "npz", "zip" or "text". "xls" covers .ods and .xlsb."""
    for signature, description in _UNSUPPORTED_SIGNATURES.items():
        if content.startswith(signature):
            raise InputError(f"this is {description}")
    if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with wrap_parser_errors("a zip, xlsx or npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()), "its unpacked content")
            names = archive.namelist()
        if "mimetype" in names or "xl/workbook.bin" in names:
            return "xls"
        if "[Content_Types].xml" in names:
            return "xlsx"
        return "npz" if names and all(name.endswith(".npy") for name in names) else "zip"
    return next(
        (kind for pattern, kind in _FORMAT_SIGNATURES.items() if re.match(pattern, content, re.DOTALL)),
        "text",
    )


def _decompress_content(content: bytes) -> bytes:
    for pattern, module in _COMPRESSION_SIGNATURES.items():
        if re.match(pattern, content):
            with wrap_parser_errors("a compressed file"), module.open(io.BytesIO(content)) as stream:
                return _read_within_limit(stream)
    return content


def _read_within_limit(file: io.BufferedIOBase) -> bytes:
    # Pipes and gzip streams do not state their size.
    content = io.BytesIO()
    while chunk := file.read(1 << 20):
        content.write(chunk)
        check_size(content.tell(), "its content")
    return content.getvalue()


def _is_data_file(member: str) -> bool:
    path = PurePosixPath(member)
    return bool(_DATA_SUFFIX.fullmatch(path.suffix)) and not path.name.startswith((".", "~$"))
