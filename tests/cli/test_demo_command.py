def test_the_demo_finds_both_faults_and_writes_its_report(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, out, _ = cli("demo")
    assert code == 0 and "2 faults" in out
    assert "bias in f2" in out.lower() and "leak at tank3" in out.lower()
    assert "tank3" in (tmp_path / "lddr-demo" / "report.html").read_text(encoding="utf-8")
