"""The cache of compiled code never gives a stale answer, and never stops a run."""

import subprocess
import sys

KERNELS = {
    "callee.py": "from lddr.compiled import kernel\n@kernel\ndef inner(x):\n    return x + {}\n",
    "caller.py": "from callee import inner, kernel\n@kernel\ndef outer(x):\n    return inner(x)\n",
}


def test_an_edited_callee_and_a_damaged_cache_are_compiled_afresh(tmp_path):
    def answer():
        command = [sys.executable, "-B", "-c", "import caller; print(caller.outer(1))"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return int(done.stdout), "Compiling" in done.stderr

    for name, text in KERNELS.items():
        (tmp_path / name).write_text(text.format(1))
    assert [answer(), answer()] == [(2, True), (2, False)]
    (tmp_path / "callee.py").write_text(KERNELS["callee.py"].format(5))
    assert answer() == (6, True)
    for index in tmp_path.glob("__pycache__/*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert answer() == (6, True)
