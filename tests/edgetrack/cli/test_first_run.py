import logging
import os
import sys
import threading
from subprocess import PIPE, Popen

import numba
import pytest
from numba.extending import overload

from edgetrack.cli import compiling
from engines import progress
from support.cli import MAIN, ROOT, environment, run_cli, wait_until
from tracker import Tracker
from tracker.planar import partial, step

FOREVER = "threading.Event().wait(60)"


@pytest.mark.parametrize("library", ["libGL.so.1", "libgthread-2.0.so.0", "libxcb.so.1"])
def test_a_missing_desktop_library_gets_one_line_with_the_cure(tmp_path, library):
    cause = f"{library}: cannot open shared object file: No such file or directory"
    (tmp_path / "cv2.py").write_text(f"raise ImportError({cause!r})")
    env = {"PYTHONPATH": str(tmp_path)}
    run, doctor = run_cli("--detector", "motion", env=env), run_cli("doctor", env=env)
    assert run.returncode == 1 and len(run.stderr.splitlines()) == 1
    for text in (run.stderr, doctor.stdout):
        assert library in text
        assert "apt install libgl1 libglib2.0-0" in text
        assert "pip install opencv-python-headless" in text


def test_another_failed_import_is_not_blamed_on_the_desktop(tmp_path):
    (tmp_path / "cv2.py").write_text("raise ImportError('built for another numpy')")
    done = run_cli("--detector", "motion", env={"PYTHONPATH": str(tmp_path)})
    assert "built for another numpy" in done.stderr and "libgl1" not in done.stderr


def test_only_a_run_that_compiles_says_so(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "from edgetrack.cli import compiling; compiling._NOTICE_DELAY_S = 0"
    )
    env = {"PYTHONPATH": f"{tmp_path}:{ROOT}"}
    arguments = ("--detector", "motion", "--max-frames", 30)
    run_cli(*arguments)
    warm = run_cli(*arguments, env=env)
    assert warm.returncode == 0
    assert "Compiling" not in warm.stderr and "Still working" not in warm.stderr

    env = environment({"NUMBA_CACHE_DIR": str(tmp_path / "empty")})
    with Popen([*MAIN, *map(str, arguments)], env=env, stderr=PIPE, text=True) as cold:
        said = any(line.startswith("Compiling") for line in cold.stderr)
        cold.kill()
    assert said


def test_compiling_on_any_thread_is_announced_once_and_shows_life(monkeypatch, caplog):
    monkeypatch.setattr(compiling, "_NOTICE_DELAY_S", 0.0)
    monkeypatch.setattr(progress, "_EVERY_S", 0.01)
    caplog.set_level(logging.INFO, "engines")

    def slow():
        pass

    @overload(slow)
    def compile_slowly():
        wait_until(lambda: "Still working" in caplog.text)
        return lambda: None

    with compiling.compile_notice():
        for kernel in (numba.njit(lambda: slow()), numba.njit(lambda: 1)):
            thread = threading.Thread(target=kernel)
            thread.start()
            thread.join()
    first, *rest = caplog.messages
    assert first.startswith("Compiling")
    assert rest and all(line.startswith("Still working") for line in rest)


def test_a_slow_step_shows_life_in_a_log(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_EVERY_S", 0.01)
    caplog.set_level(logging.INFO, "engines")
    with progress.log_progress("Exporting"):
        wait_until(lambda: caplog.text.count("Still working") > 1)
    assert caplog.messages[0] == "Exporting ..." and caplog.messages[-1].startswith("Done")


@pytest.fixture
def aside(monkeypatch):
    """A first run on two cores, whose second process runs the given code."""

    def start(code):
        monkeypatch.setattr(compiling, "_COMPILE_TRACKER", code)
        return compiling.compile_tracker_in_background()

    monkeypatch.setattr("engines.machine.cores", lambda: 2)
    monkeypatch.setattr("tracker.common.compiled.needs_compiling", lambda _: True)
    monkeypatch.setattr(step, "call", step._first_call)
    return start


@pytest.mark.parametrize("ending", ["", "raise MemoryError"])
def test_the_first_frame_waits_for_the_second_process_however_that_ends(aside, tmp_path, ending):
    done = tmp_path / "done"
    code = f"{compiling._COMPILE_TRACKER}\nopen({str(done)!r}, 'w').close()\n{ending}"
    with aside(code):
        tracks = Tracker().update([[0, 0, 40, 90, 0.9]], carried=[False], regions=[[0, 0, 99, 99]])
        assert done.exists() and tracks.ids.tolist() == [1]
    assert len(partial.carry.signatures) == len(partial.mark_unobserved.signatures) == 1


def test_the_second_process_ends_with_the_run(aside, tmp_path):
    pid = tmp_path / "pid"
    with aside(f"print(os.getpid(), file=open({str(pid)!r}, 'w'), flush=True)\n{FOREVER}"):
        wait_until(lambda: pid.exists() and pid.read_text())
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid.read_text()), 0)


def test_the_second_process_ends_when_its_input_closes():
    code = compiling._CHILD_SCRIPT.format(FOREVER)
    with Popen([sys.executable, "-c", code, *sys.path], stdin=PIPE) as process:
        process.stdin.close()
        assert process.wait() == 1


def test_no_second_process_starts_once_the_tracker_is_compiled():
    Tracker().update(None)
    with compiling.compile_tracker_in_background():
        assert not step.before_first_call
