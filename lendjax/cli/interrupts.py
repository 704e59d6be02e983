"""End the process at the first Ctrl-C.

Python handles a signal only between its own instructions, and neither a compilation nor a compiled
loop can be cancelled. So a separate thread waits for the signal and ends the process.
"""

import os
import signal
import socket
import sys
import threading
from contextlib import suppress

from lendjax import files

_STOPS = (signal.SIGINT, signal.SIGTERM)


def stop_at_once() -> None:
    heeded = [number for number in _STOPS if signal.getsignal(number) != signal.SIG_IGN]
    if threading.current_thread() is not threading.main_thread() or not heeded:
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    for number in heeded:
        signal.signal(number, lambda *_: None)

    def listen() -> None:
        while (number := reader.recv(1)[0]) not in heeded:
            pass
        files.give_up()
        with suppress(OSError):
            cursor = "\x1b[?25h\n" if sys.stderr.isatty() else ""  # a progress bar hides it
            os.write(2, f"{cursor}Stopped.\n".encode())
        os._exit(128 + number)

    threading.Thread(target=listen, daemon=True).start()
