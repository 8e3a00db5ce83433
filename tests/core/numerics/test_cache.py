"""The choice of the cache folder, without compiling anything."""

import pytest

from ctapipe_3dmodel.core.numerics import cache


@pytest.fixture
def choose_folder(monkeypatch):
    """Returns a function that chooses among the given places, in place of the usual ones."""
    monkeypatch.setattr(cache, "_make_folder_name", lambda: "kernels")

    def choose_folder(*parents):
        monkeypatch.setattr(cache, "_candidate_parent_folders", lambda: parents)
        return cache.cache_folder.__wrapped__()

    return choose_folder


@pytest.mark.parametrize(
    ("path", "mode", "is_safe"),
    [
        ("home", 0o755, True),
        ("home", 0o757, False),
        ("home", 0o1777, True),  # A sticky parent, like /tmp.
        ("home/package", 0o757, False),
        ("home/package/kernels", 0o757, False),
        ("home/package/kernels", 0o1777, False),
    ],
)
def test_a_folder_is_refused_if_others_can_write_to_it(
    choose_folder, tmp_path, path, mode, is_safe
):
    parent = tmp_path / "home" / "package"
    assert choose_folder(parent) == parent / "kernels"
    (tmp_path / path).chmod(mode)
    assert choose_folder(parent) == (parent / "kernels" if is_safe else None)


def test_a_read_only_cache_is_copied_to_the_next_writable_place(
    choose_folder, tmp_path, monkeypatch
):
    read_only = choose_folder(tmp_path / "shared")
    (read_only / "module").mkdir(0o755)
    for name in ("module/code.nbc", "paper.done"):
        (read_only / name).write_text(name)
        (read_only / name).chmod(0o644)
    # Permissions would not stop a test that runs as root.
    monkeypatch.setattr(cache, "_is_writable", lambda folder: folder != read_only)

    chosen = choose_folder(tmp_path / "shared", tmp_path / "private")
    assert chosen == tmp_path / "private" / "kernels"
    assert (chosen / "module" / "code.nbc").read_text() == "module/code.nbc"
    assert (chosen / "paper.done").exists()
