"""Say, once, that kernels are being compiled: it takes long enough to look like a hang."""

import sys

from numba.core import event


class CompileNotice(event.Listener):
    """numba sends "numba:compile" only when its cache lacks the kernel."""

    def __init__(self) -> None:
        self.is_given = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("qct_torch.") and not self.is_given:
            self.is_given = True
            print(
                "qct: compiling CPU kernels, which can take a minute. Later runs reuse them.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


def install() -> None:
    event.register("numba:compile", CompileNotice())
