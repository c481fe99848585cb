from torchcdm.compiler.targets import libraries


def test_the_cache_is_private_and_survives_damage(tmp_path, monkeypatch):
    source = "int answer(void) { return 42; }"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "first"))
    monkeypatch.setattr(libraries, "_loaded", {})
    assert libraries.load_library(source).answer() == 42
    (stored,) = (tmp_path / "first" / "torchcdm").iterdir()
    assert stored.parent.stat().st_mode & 0o077 == 0

    for name, mode in (("damaged", 0o700), ("open", 0o777)):
        folder = tmp_path / name / "torchcdm"
        folder.mkdir(parents=True), folder.chmod(mode)
        (folder / stored.name).write_bytes(stored.read_bytes()[:2000])
        monkeypatch.setenv("XDG_CACHE_HOME", str(folder.parent))
        monkeypatch.setattr(libraries, "_loaded", {})
        assert libraries.load_library(source).answer() == 42
        assert ((folder / stored.name).stat().st_size == 2000) == (name == "open")
