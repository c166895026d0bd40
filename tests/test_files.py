"""Every writer treats paths alike, and stored files are read within limits."""

import io
import os
import stat

import pytest

import pyomo_iop as iop

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")


@pytest.fixture(scope="module")
def instance():
    return iop.synthetic.fop_b(n=6)[:2]


@pytest.fixture(scope="module")
def fit(instance):
    return iop.estimate(*instance)


@pytest.fixture(scope="module", params=["save", "csv", "lp", "nl", "checkpoint"])
def writer(request, instance, fit):
    """A function that writes to a path, and the suffix that it needs."""
    model = iop.build_model(*instance, "miqp")
    return {
        "save": (fit.save, ".json"),
        "csv": (lambda path: iop.write_csv(fit.theta, path), ".csv"),
        "lp": (lambda path: iop.export(model, path), ".lp"),
        "nl": (lambda path: iop.export(model, path), ".nl"),
        "checkpoint": (lambda path: iop.estimate_groups(*instance, [0] * 6, checkpoint=path), ""),
    }[request.param]


@posix
def test_a_link_is_followed_and_the_mode_kept(writer, tmp_path):
    write, suffix = writer
    target, link = tmp_path / "target", tmp_path / f"link{suffix}"
    target.touch()
    target.chmod(0o640)
    link.symlink_to(target)
    write(link)
    assert link.is_symlink() and target.stat().st_size > 0
    assert stat.S_IMODE(target.stat().st_mode) == 0o640


@pytest.mark.parametrize("stem", ["absent/a", "file/a", "a" * 300, "a" * 300 + "/a", "a\0", "dir"])
def test_a_bad_path_is_refused(writer, stem, tmp_path):
    write, suffix = writer
    (tmp_path / "file").touch()
    (tmp_path / f"dir{suffix}").mkdir()
    with pytest.raises(iop.OptionError, match="cannot write|name of a file"):
        write(f"{tmp_path}/{stem}{suffix}")
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("path", ["", ".", "a" * 300 + "/a", "a\0", 3.5])
def test_a_bad_path_cannot_be_read(instance, path):
    with pytest.raises(iop.IOPError, match="cannot read|name of a file"):
        iop.load_fit(path, instance[0])
    with pytest.raises(iop.IOPError, match="cannot read|name of a file"):
        iop.read_columns(path, "y")


@pytest.mark.parametrize("depth", [101, 100_000])
def test_nesting_is_limited(instance, tmp_path, depth):
    path = tmp_path / "deep.json"
    path.write_text("[" * depth + "]" * depth)
    with pytest.raises(iop.DataError, match="nested more than 100"):
        iop.load_fit(path, instance[0])
    with pytest.raises(iop.DataError, match="not a checkpoint"):
        iop.estimate_groups(*instance, [0] * 6, checkpoint=path)


def test_a_summary_prints_as_ascii(fit):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii")
    assert stream.write(fit.summary()) > 100
