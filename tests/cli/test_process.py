import subprocess
import sys

PROGRAM = """
import atexit, sys, threading
from torchtomo.cli.process import exit_after

def command():
    atexit.register(sys.stdout.write, "handler")
    threading.Timer(0.05, sys.stdout.write, ["thread "]).start()
    sys.stdout.write("command ")
    return 3

exit_after(command)
"""


def test_a_quick_exit_loses_no_output_thread_handler_or_status():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (3, "command thread handler", "")
