"""What a measuring process runs: it makes one object, and calls its methods on request.

`process.Process` starts it and sends the requests.
"""

import contextlib
import pkgutil
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any


def serve(connection: Connection) -> None:
    """Answer (name, arguments) with ("ok", result), or with the error's class names and text."""
    with contextlib.suppress(OSError):  # if memory runs out, Linux is to kill this process first
        Path("/proc/self/oom_score_adj").write_text("1000")
    session: Any = None
    with contextlib.ExitStack() as cleanup:
        while True:
            name, arguments = connection.recv()
            try:
                if session is None:
                    session, result = pkgutil.resolve_name(name)(*arguments), None
                    cleanup.callback(getattr(session, "close", lambda: None))
                else:
                    result = getattr(session, name)(*arguments)
            except Exception as error:
                connection.send(([kind.__name__ for kind in type(error).__mro__], str(error)))
            else:
                connection.send(("ok", result))
