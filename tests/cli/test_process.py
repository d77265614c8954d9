"""Closed and full streams, Ctrl-C at awkward moments, and commands that a shell must read back."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpufilt as gf
from gpufilt.cli.shells import command_line
from tests.running import contents, gpufilt, make_images

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full, bash and signals")


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_bash(line):
    function = f'gpufilt() {{ "{sys.executable}" -m gpufilt "$@"; }}; '
    return subprocess.run(["bash", "-c", function + line], capture_output=True, text=True)


@on_linux
@pytest.mark.parametrize("streams", ["2>&-", "2>/dev/full", ">/dev/full", "<&- >&- 2>&-"])
def test_a_run_outlives_its_streams(streams):
    names = make_images("in", 12)
    Path("in", "0.png").write_text("The first file has something to be said of it.")
    ended = in_bash(f"gpufilt run in -o out -f median {streams}")
    assert (ended.returncode, list(contents("out"))) == (1, names)
    assert "Error" not in ended.stdout + ended.stderr
    assert "failed:" not in ended.stdout


@on_linux
def test_text_that_is_lost_fails_the_command():
    ended = in_bash("gpufilt --help >/dev/full")
    assert ended.returncode == 1
    assert ended.stderr == "error: the output cannot be written: No space left on device\n"


EARLY = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
module = sys.argv.pop(1)
def interrupt(event, arguments):
    if event == "import" and arguments[0] == module:
        os.kill(os.getpid(), signal.SIGINT)
sys.addaudithook(interrupt)
from gpufilt.cli import main
main()
"""


@on_linux
@pytest.mark.parametrize("module", ["typer", "numpy._core._multiarray_umath"])
def test_ctrl_c_while_it_starts(module):
    command = [sys.executable, "-c", EARLY, module, "run", "in", "-o", "out", "-f", "median"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (130, "")


# A tile whose filter never returns to Python, as far as this test can tell.
ENDLESS = """
import ctypes, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from gpufilt.batch import tiled
from gpufilt.cli import main
def endless(*_):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    print("inside", flush=True)
    ctypes.CDLL(None).sleep(120)
tiled.apply_to_part = endless
main()
"""


@on_linux
def test_ctrl_c_is_answered_during_a_long_step():
    np.save("large.npy", np.zeros((1500, 1500), np.uint8))
    job = ["run", "large.npy", "-o", "out.npy", "-f", "median", "--memory", "1M", "-q"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", ENDLESS, *job], **pipes) as process:
        assert process.stdout.readline() == "inside\n"
        process.send_signal(signal.SIGINT)
        assert process.stderr.readline().startswith("Stopping; Ctrl-C again ends it at once")
        process.send_signal(signal.SIGINT)
    assert process.returncode == -signal.SIGINT
    assert not Path("out.npy").exists()


@on_linux
def test_the_command_that_inspect_prints_runs(rng):
    name = "-Shot at 9.41\u202fAM \x1b[2J\n\udcff it's $HOME.png"
    gf.write_image(name, gf.add_impulse_noise(np.full((64, 64), 99, np.uint8), 0.1, seed=1))
    line = gpufilt("inspect", "--device", "cpu", "--", name).out.splitlines()[-1]
    assert "\x1b" not in line
    assert in_bash(line).returncode == 0
    assert Path(name.replace(".png", "-clean.png")).exists()


WORDS = [
    "a.png",
    "a b\u202fc",
    "it's",
    "50%",
    "%PATH%",
    "a&b^c",
    "$x`",
    "C:\\a b\\",
    "f:a=1,b=(2;3)",
]


def test_commands_for_the_shells_of_windows():
    start, end = 'a.png "a b\u202fc" "it\'s" "50%" ', ' "C:\\a b\\\\" "f:a=1,b=(2;3)"'
    assert command_line(WORDS, "cmd") == start + '^%"PATH"^% "a&b^c" "$x`"' + end
    assert command_line(WORDS, "powershell") == start + "'%PATH%' \"a&b^c\" '$x`'" + end


@pytest.mark.skipif(os.name != "nt" and not shutil.which("bash"), reason="needs a shell")
def test_the_systems_shell_reads_the_words_back():
    words = [word.replace("\u202f", "") for word in WORDS]
    echo = [sys.executable, "-c", "import sys; print(sys.argv[1:])", *words]
    line = command_line(echo, "cmd" if os.name == "nt" else "posix")
    assert subprocess.check_output(line, shell=True, text=True).strip() == str(words)
