import errno
import json

import pytest

from qct_torch.runs.folder import RunFolder


def publish(folder, text):
    with folder.reserve():
        folder.publish({"a.txt": lambda path: path.write_text(text)}, {}, {"psnr": float("inf")})


def test_the_record_is_strict_json(tmp_path):
    publish(RunFolder(tmp_path, ("a.txt",), overwrite=False), "first")
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["format_version"], record["psnr"]) == (1, None)


def test_a_failed_write_leaves_the_earlier_result_whole(tmp_path):
    def fill_the_disk(path):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = RunFolder(tmp_path, ("a.txt",), overwrite=True)
    publish(folder, "first")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(OSError, match="No space"):
        folder.publish({"a.txt": fill_the_disk}, {}, {})
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_result_that_appears_during_the_run_is_kept(tmp_path):
    folder = RunFolder(tmp_path, ("a.txt",), overwrite=False)
    with folder.reserve():
        publish(folder, "quicker run")
        with pytest.raises(FileExistsError):
            folder.publish({"a.txt": lambda path: path.write_text("slower run")}, {}, {})
    assert (tmp_path / "a.txt").read_text() == "quicker run"
