"""Folders to and from tars, those of GNU tar and hostile ones included."""

import io
import os
import subprocess
import tarfile

import pytest

from dasdec.folders.manifest import FolderError, Kind
from dasdec.folders.tar import PIECE_BYTES, read_tar, write_tar


def read(data, max_size=2**30):
    blocks = {}
    return read_tar((data[i : i + 5000] for i in range(0, len(data), 5000)), blocks.update, max_size), blocks


def tar_of(*members):
    """Each is a name, and the fields of its header."""
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as tar:
        for name, fields in members:
            member = tarfile.TarInfo(name)
            for field, value in fields.items():
                setattr(member, field, value)
            tar.addfile(member, io.BytesIO(b"x" * member.size))
    return file.getvalue()


def facts(folder):
    def of(path):
        status = path.lstat()
        content = path.readlink() if path.is_symlink() else path.is_file() and path.read_bytes()
        return status.st_mode, status.st_nlink, status.st_mtime_ns, content

    return {path.relative_to(folder): of(path) for path in folder.rglob("*")}


def test_a_folder_goes_through_the_systems_tar_and_ours_unchanged(tmp_path):
    (source := tmp_path / "source").mkdir()
    (deep := source / ("d" * 200) / "é").mkdir(parents=True)
    (deep / "big").write_bytes(os.urandom(3 * PIECE_BYTES + 1))
    (source / "empty").touch(0o400)
    with (source / "sparse").open("wb") as file:
        file.seek(5 * PIECE_BYTES)
        file.write(b"end")
    (source / "out").symlink_to("/etc/passwd")
    for name in "zam":
        os.link(deep / "big", source / name)
    made = subprocess.run(["tar", "--format=pax", "-Scf", "-", "."], cwd=source, check=True, capture_output=True)
    manifest, blocks = read(made.stdout)
    assert sum(map(len, blocks.values())) < 3.1 * PIECE_BYTES
    pieces = list(write_tar(manifest, lambda hashes: {digest: blocks[digest] for digest in hashes}))
    assert max(map(len, pieces)) < 1.1 * PIECE_BYTES
    (copy := tmp_path / "copy").mkdir()
    subprocess.run(["tar", "-xpf", "-"], cwd=copy, check=True, input=b"".join(pieces))
    assert facts(copy) == facts(source)
    assert read(b"".join(pieces))[0] == manifest


def test_directories_may_be_left_out_and_setuid_is_dropped():
    manifest, _ = read(tar_of(("./a/b/c", {"size": 3, "mode": 0o6755})))
    assert [(entry.path, entry.kind, entry.mode) for entry in manifest] == [
        (b"a", Kind.DIRECTORY, 0o755),
        (b"a/b", Kind.DIRECTORY, 0o755),
        (b"a/b/c", Kind.FILE, 0o755),
    ]


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ([("../up", {})], "the name '../up' is not allowed"),
        ([("/etc/passwd", {})], "the name '/etc/passwd' is not allowed"),
        ([(".", {})], "the name '' is not allowed"),
        ([("null", {"type": tarfile.CHRTYPE})], "'null' is not a file, a directory or a link"),
        ([("l", {"type": tarfile.SYMTYPE, "linkname": "/etc"}), ("l/x", {})], "'l/x' is not in a directory"),
        ([("l", {"type": tarfile.SYMTYPE, "linkname": "/etc/x"}), ("l", {})], "it has 'l' twice"),
        ([("h", {"type": tarfile.LNKTYPE, "linkname": "/etc/passwd"})], "'/etc/passwd' is not allowed"),
        ([("h", {"type": tarfile.LNKTYPE, "linkname": "h"})], "'h' is a hard link to what is not a file"),
        ([("a", {"size": 600}), ("b", {"size": 600})], "with 'b' it has more than the 1,000 bytes"),
        ([("a", {"pax_headers": {"comment": "x" * 2**21}})], "a header that is too long"),
        ([("a", {"pax_headers": {"mtime": "1e999999"}})], "corrupt"),
        ([("a", {"pax_headers": {"mtime": "1e12"}})], "'a' has a mode or a time that is not allowed"),
    ],
)
def test_a_hostile_tar_is_refused_by_name(members, complaint):
    with pytest.raises(FolderError, match=complaint):
        read(tar_of(*members), 1000)


def test_a_tar_that_is_cut_anywhere_or_has_a_corrupt_header_is_not_taken_for_a_shorter_one():
    data = tar_of(("a", {"size": 700}), ("b", {"size": 10}))
    for broken in (*(data[:end] for end in range(0, 6 * 512, 64)), data[:1540] + b"!" + data[1541:], b"text" * 999):
        with pytest.raises(FolderError, match="not a tar, or is corrupt or cut short"):
            read(broken)
