from tests.support import events, sdrqd


def test_the_example_runs_as_it_is(tmp_path):
    sdrqd("init", cwd=tmp_path)
    output = sdrqd("replay", "site.toml", "--json", "--expect", "alarm", cwd=tmp_path).stdout
    (alarm,), (truth,) = events(output, "alarm"), events(output, "truth")
    assert 0 < alarm["time"] - truth["onset"] < 0.05


def test_an_existing_file_is_left_alone(tmp_path):
    (path := tmp_path / "site.toml").write_text("mine")
    assert "exists" in sdrqd("init", path, status=2).stderr
    assert "cannot be written" in sdrqd("init", path / "below.toml", status=2).stderr
    assert path.read_text() == "mine"


def test_a_dash_prints_the_example(tmp_path):
    assert "[[node]]" in sdrqd("init", "-", cwd=tmp_path).stdout
    assert not list(tmp_path.iterdir())


def test_json_names_the_file(tmp_path):
    assert events(sdrqd("init", "--json", cwd=tmp_path).stdout) == [{"type": "file", "path": "site.toml"}]
    assert not sdrqd("init", "-", "--json", status=2).stdout
