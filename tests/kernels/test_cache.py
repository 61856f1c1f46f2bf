from nosd_torch.kernels.fused import cache


def test_an_unwritable_installation_falls_back_on_the_user_and_then_on_nothing(
    tmp_path, monkeypatch
):
    (tmp_path / "file").touch()  # not even root can make a folder in a file
    monkeypatch.setattr(cache, "_HERE", str(tmp_path / "file"))
    monkeypatch.setattr(cache, "_folder", cache._folder.__wrapped__)
    monkeypatch.setattr(cache.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.compiled(lambda x: x + 1)(1) == 2
    assert list(tmp_path.glob(f"nosd_torch/lanes{cache.VECTOR_BYTES}-*/*/*.nbi"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache._folder() is None and cache.compiled(lambda x: x + 2)(1) == 3
