"""The `qct` command. Nothing heavy is imported here, so that help is instant."""

import argparse
import errno
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from qct_torch import __version__
from qct_torch.usage import COMMANDS, Command


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="replace")  # a terminal may lack × or a file's letters
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # torch then asks Linux for huge pages
    name = _main_parser().parse_args(argv[:1]).command
    options, unknown = _command_parser(name).parse_known_intermixed_args(argv[1:])
    if options.config and options.config.is_dir():
        if (options.config / "config.yaml").exists():
            options.config /= "config.yaml"
        else:  # in release 0.1.0 it was short for --config-dir
            options.config, options.config_dir = None, options.config
    if options.config_dir:  # in the environment, it also reaches the processes that we start
        folders = (str(options.config_dir.absolute()), os.environ.get("QCT_CONFIG_PATH"))
        os.environ["QCT_CONFIG_PATH"] = os.pathsep.join(filter(None, folders))
    try:
        _refuse_flags(unknown, argv)
        if not options.cfg and (scans := _several_scans(name, options.arguments)):
            from qct_torch.commands.several import run_in_turn

            return run_in_turn(name, scans, [item for item in argv[1:] if item not in scans])
        file, overrides = _file_and_overrides(name, options.arguments, options.config)

        from qct_torch.commands import launch

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if options.cfg:
                print(launch.describe(name, overrides, file), end="")
            else:
                launch.launch(name, file, overrides, sweep=options.multirun)
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1" or not (message := _explained(error)):
            raise
        print(f"qct: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("qct: interrupted", file=sys.stderr)
        return 130
    return 0


def _main_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qct",
        description="Sparse-view and limited-angle CT reconstruction as a sequence of QUBOs.",
        epilog="qct COMMAND --help describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"qct-torch {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.summary)
    return parser


def _command_parser(name: str) -> argparse.ArgumentParser:
    command = COMMANDS[name]
    file = f"[{command.file_label}]" if command.default_file else command.file_label
    parser = argparse.ArgumentParser(
        prog=f"qct {name}",
        usage=f"%(prog)s {file}".strip() + " [KEY=VALUE ...] [-m] [--cfg job] [--config FILE]",
        description=f"{command.summary.capitalize()}.",
        epilog=command.details,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("arguments", nargs="*", help=argparse.SUPPRESS)
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="sweep over comma-separated values"
    )
    parser.add_argument("--cfg", choices=["job"], help="print the config and stop")
    parser.add_argument(
        "--config", metavar="FILE", type=Path, help="run a saved config.yaml again; keys change it"
    )
    parser.add_argument(
        "--config-dir",
        metavar="DIR",
        type=Path,
        help="your own methods and solvers, as DIR/method/NAME.yaml",
    )
    return parser


def _refuse_flags(unknown: list[str], argv: list[str]) -> None:
    """Answer `--size 64` with `size=64`."""
    hints = []
    for flag, following in zip(argv, [*argv[1:], "--"], strict=True):
        if flag in unknown and re.match(r"--?[a-zA-Z]", flag):
            key, _, value = flag.lstrip("-").partition("=")
            is_value = not re.match(r"--|-[a-zA-Z]|[\w.]+=", following)
            value = value or (following if is_value else "true")
            hints.append(f"{key.replace('-', '_')}={shlex.quote(value)}")
    if unknown:
        hint = f"; write {' '.join(hints)}" if hints else ""
        raise ValueError(f"options are written KEY=VALUE, not {unknown[0]}{hint}")


def _several_scans(name: str, arguments: list[str]) -> list[str]:
    """None if they look rather like one path without its quotes, or an option without its =."""
    paths = [item for item in filter(_is_file, arguments) if not _is_config(item)]
    missing = [path for path in paths if not os.path.exists(path)]  # noqa: PTH110
    is_mistake = len(missing) == len(paths) or not all(
        re.search(r"\.[a-zA-Z]|[/\\]", path) for path in missing
    )
    return (
        paths if COMMANDS[name].file_label == "SCAN" and len(paths) > 1 and not is_mistake else []
    )


def _is_config(item: str) -> bool:
    return item.lower().endswith((".yaml", ".yml")) and _is_file(item)


def _file_and_overrides(
    name: str, arguments: list[str], saved: Path | None
) -> tuple[str, list[str]]:
    """A saved config may also stand in the file's place, or beside the file."""
    command = COMMANDS[name]
    for item in arguments if saved is None else ():
        if _is_config(item):
            return _file_and_overrides(name, [i for i in arguments if i != item], Path(item))
    file, overrides = _split_file(command, arguments)
    if name == "solvers" and saved is None and (named := _named_cases().get(file)):
        file, saved = "", named
    if saved is not None:
        from qct_torch.commands.replay import replayed

        saved_file, overrides = replayed(name, saved, overrides)
        if not (file := file or saved_file) and command.file_label:
            raise ValueError(f"{saved} does not name its input; give {command.file_label} too")
    if command.file_label and not (file or command.default_file):
        raise ValueError(f"{command.file_label} is missing")
    if not file and command.file_label == "IMAGE" and {"beam=cone", "volume=true"} & {*overrides}:
        file = "phantom3d"
    return file or command.default_file, overrides


def _named_cases() -> dict[str, Path]:
    folder = Path(str(files("qct_torch.conf"))) / "hard"
    return {path.stem: path for path in folder.glob("*.yaml")}


def _is_file(item: str) -> bool:
    """A file that exists may have any name, even "a=b.png"."""
    # Path.exists would raise on an override longer than a file name may be.
    return os.path.exists(item) or not re.match(r"\+{0,2}\w[\w./@]*=", item)  # noqa: PTH110


def _split_file(command: Command, arguments: list[str]) -> tuple[str, list[str]]:
    paths = list(filter(_is_file, arguments))
    if len(paths) > bool(command.file_label):
        raise ValueError(
            f"unexpected argument {paths[-1]}; write options as KEY=VALUE, "
            "and quote a path that has spaces"
        )
    overrides = [item for item in arguments if item not in paths]
    return paths[0] if paths else "", overrides


def _explained(error: Exception) -> str:
    """Empty for a fault of ours, which keeps its traceback."""
    cure = "out of memory; reduce size, views, bins or batch"
    if isinstance(error, RuntimeError):  # torch has no class for a failed allocation on the CPU
        wordings = "allocate memory|out of memory|not enough memory|bad_alloc"
        return cure if re.search(wordings, str(error)) else ""
    if isinstance(error, MemoryError) and re.match("Unable to allocate|$", str(error)):
        return cure + f" ({error})" * bool(str(error))
    if isinstance(error, OSError) and error.errno in (errno.EFBIG, errno.ENOSPC, errno.EDQUOT):
        return f"cannot write the result ({error}). Make room, or choose another out="
    return str(error) or cure


def _show_warning(message: Warning | str, *_args: object, **_kwargs: object) -> None:
    print(f"qct: warning: {message}", file=sys.stderr)
